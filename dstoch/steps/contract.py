"""What a kind of step provides. Everything outside its folder knows a kind only through its `Kind` record.

keys --read--> StepSpec --prepare--> Job --run--> Result --> tables, findings, metrics, plots
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

from dstoch.core.wording import NO_UNIT
from dstoch.inputs.spec import KeyPath, Spec
from dstoch.inputs.values import Seed, TimeUnit
from dstoch.steps.refs import find_references
from dstoch.steps.summary import Metric, Table, scalar_metrics

if TYPE_CHECKING:  # `dstoch fit` reads a spec, and should not wait for xarray
    import xarray as xr

    from dstoch.core.arrays import Floats
    from dstoch.engine.blocks import Blocks, TrialWork, Work
    from dstoch.steps.result import Array, Result, Variables

S = TypeVar("S", bound="StepSpec")

Settings = dict[str, Any]  # JSON
Extends = Callable[[Any, Any], bool]  # whether a key's new value asks for all that its old value did
MORE_REPLICATIONS: Mapping[str, Extends] = {"replications": operator.ge}


class SharedSpec(Spec):
    """The keys that every step has. At the top of a pipeline file they hold for all its steps."""

    seed: Seed = 0
    """Fixes every random number, and so every bit of the result."""
    time_unit: TimeUnit = NO_UNIT
    """The unit in which times and durations are given, such as "hours". It labels the results."""


class StepSpec(SharedSpec):
    """The keys of one kind of step. `check` runs only once every reference has been given a value."""

    # The keys that may grow without disturbing the stored work, so that a run extends the result.
    extendable_keys: ClassVar[Mapping[str, Extends]] = {}

    def settings(self, *, defaults: bool = True) -> Settings:
        """Return everything that the result depends on. A stored result is reused while this stays the same.

        It is part of the store format. An override adds a digest of the data, in place of the keys that say where the
        data are.
        """
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=not defaults)

    def _is_complete(self) -> bool:
        return not any(find_references(self))


@dataclass(frozen=True)
class Job:
    """A step that is ready to run. Only `run` is needed."""

    run: Callable[[Work], Result]
    """Hand the work to the engine, and return the result without the variables that `blocks` keep."""
    estimate_cost: Callable[[TrialWork], object] | None = None
    """Do enough of the work for `dstoch check` to estimate its cost. By default that is `run`."""
    remarks: Sequence[str] = ()
    """What is worth saying before any work starts."""
    holds_the_gil: bool = False
    """Whether the tasks are Python code, and so need a process for each core."""
    blocks: Sequence[Blocks[Any]] = ()
    """The replications that `run` reduces. What they keep goes from the workers straight into the store."""
    stored_blocks: Callable[[Mapping[str, Any]], Sequence[Blocks[Any]]] | None = None
    """The blocks behind a stored result with the given attributes, where those can differ from `blocks`."""
    layout: str = ""
    """A text that changes when an extension must write the kept variables anew."""

    def blocks_behind(self, attrs: Mapping[str, Any]) -> Sequence[Blocks[Any]]:
        return self.stored_blocks(attrs) if self.stored_blocks else self.blocks

    def try_out(self, trial: TrialWork) -> None:
        (self.estimate_cost or self.run)(trial)


@dataclass(frozen=True)
class Export(Generic[S]):
    """Something that other steps may take from a step, such as a `Fit`."""

    stand_in: Callable[[S], object]
    """Make a rough one from the keys alone. With it, the step that refers to this one is checked before any work."""
    from_result: Callable[[S, xr.Dataset], object]


@dataclass(frozen=True)
class Replicated(Generic[S]):
    """What a kind adds if its estimates are means over `replications`. It can then run to a target precision."""

    prepare_paired: Callable[[S, int], Job]
    """Prepare a job whose result also has `deviations`, from which a sweep gets the errors of its differences."""
    shares_block_length: bool = False
    """Whether deviations line up only between blocks of one length. That is `prepare_paired`'s second argument."""


class UncertaintyBand(NamedTuple):
    """What the draws of the fitted parameters gave, for the values that `Propagation.measure` picked."""

    draws: Sequence[Mapping[str, Floats]]  # what `measure` returned for each draw
    values: Floats  # a row for each draw, with its Monte Carlo noise taken out
    ends: Floats  # a row of lower ends, and a row of upper ends
    errors: Floats  # the standard errors of `ends`


@dataclass(frozen=True)
class Propagation(Generic[S]):
    """What a kind adds if the uncertainty of the fits that it takes can be carried into its result."""

    keys_for_a_draw: Callable[[S, int | None], Iterable[Mapping[KeyPath, object]]]
    """Yield ways to run one draw cheaply, given `uncertainty.replications`. The first that is not refused is used."""
    measure: Callable[[xr.Dataset], dict[str, Floats]]
    """Pick from one draw's result a `value` and its `se`: the main estimate first, and then a curve."""
    confidence: Callable[[S], float]
    variables: Variables
    describe: Callable[[xr.Dataset, UncertaintyBand], Mapping[str, Array]]
    """Return the `variables` that the band adds to the result at the estimates."""


@dataclass(frozen=True, kw_only=True)
class Kind(Generic[S]):
    """A kind of step. Its folder's kind.py defines one as `KIND`, and registry.py names the folder."""

    name: str
    topic: str
    """A few words that head its section of the report."""
    spec: type[S]
    prepare: Callable[[S], Job]
    """Build the job, or refuse. It is called before any work, with stand-ins for other steps' results, and again with
    the results themselves."""
    variables: Variables
    tables: Callable[[xr.Dataset], Iterable[Table]]
    """What the command line prints and the report tabulates."""
    findings: Callable[[xr.Dataset], Iterable[str]]
    """What the result says, in sentences for the report. The first is the headline."""
    metrics: Callable[[xr.Dataset], Iterable[Metric]] = scalar_metrics
    """What a sweep compares its points by, the most telling first. The result has the swept dimensions."""
    plots: str
    """The name of a module with a function `plots(result, others)`. It is imported on demand, as matplotlib is slow."""
    exports: Mapping[type, Export[S]] = field(default_factory=dict)
    replicated: Replicated[S] | None = None
    propagation: Propagation[S] | None = None
