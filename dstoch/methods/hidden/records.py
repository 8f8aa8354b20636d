"""The arrays in which the event-driven pass keeps its proxels, its clocks and its graph."""

from typing import NamedTuple

from dstoch.core.arrays import Bools, Floats, Ints
from dstoch.methods.hidden.log import Schedule
from dstoch.methods.hidden.net import Arcs, Indices
from dstoch.methods.hidden.timing import Sketches


class Edges(NamedTuple):
    """One for each successor that Algorithm 1 creates. `cell` is its place in the flattened table of chances."""

    source: Indices
    target: Indices
    clock: Indices
    cell: Indices
    run: Indices


class Clocks(NamedTuple):
    transition: Indices
    age: Floats
    previous: Indices
    following: Indices
    sketched: Floats  # rows of (cumulative hazard, log chance of staying, log density of firing)


class Record(NamedTuple):
    """Step s has the edges from `first_edge[s]`, and they leave the proxels from `first_proxel[s]`."""

    first_edge: Ints
    first_proxel: Ints
    first_running: Indices  # of each proxel's list in `running`
    running: Indices  # the clocks of enabled transitions
    ends: Ints  # the markings in which logs can end


class Layer(NamedTuple):
    """The proxels of one step. They have a mass under each of several tables of chances."""

    keys: Ints
    clocks: Indices
    mass: Floats


class Scratch(NamedTuple):
    slots: Indices  # a hash table of the successors
    weights: Floats
    numbers: Indices
    totals: Floats
    fresh: Indices  # each transition's latest clock that began at age 0


class Rules(NamedTuple):
    arcs: Arcs
    schedule: Schedule
    sketches: Sketches
    chances: Floats  # by cell and table
    possible: Bools  # by row and column
    tick: float
    threshold: float
