"""A search is a generator that yields probes and is sent their scores, so that many searches can share one wave."""

from collections.abc import Generator, Sequence
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from dstoch.core.arrays import Floats

T = TypeVar("T")


class Query(NamedTuple):
    """A request for the likelihood at a point. Probes with the same `draw` have common random numbers.

    `wants` asks for more: the runs' "moments", a "smoothing" that suits them, the "support" of each observation, or
    that and the "error" of the log likelihood.
    """

    point: Floats
    draw: str
    runs: int
    wants: Literal["", "moments", "smoothing", "support", "error"] = ""
    widening: float = 1.0


class RunMoments(NamedTuple):
    """The moments of one pattern's runs. `fourth` holds the means of z_i^2 z_j^2, for standardised innovations z."""

    mean: Floats
    covariance: Floats
    fourth: Floats


class Evaluation(NamedTuple):
    """Where the model cannot be simulated, `loglik` is minus infinity and `fault` says why."""

    loglik: float
    fault: str = ""
    shapes: Sequence[RunMoments] = ()
    smoothing: Sequence[Sequence[Floats]] = ()
    error: float = np.nan
    support: Floats | None = None

    @property
    def feasible(self) -> bool:
        return self.loglik > -np.inf


Search = Generator[list[Query], Sequence[Evaluation], T]


def together(searches: Sequence[Search[T]]) -> Search[list[T]]:
    """Run searches side by side, and return what each returns."""
    results: dict[int, T] = {}
    replies: dict[int, Sequence[Evaluation] | None] = dict.fromkeys(range(len(searches)))
    while True:
        asked: dict[int, list[Query]] = {}
        for number, reply in replies.items():
            try:
                asked[number] = next(searches[number]) if reply is None else searches[number].send(reply)
            except StopIteration as end:
                results[number] = end.value
        if not asked:
            return [results[number] for number in range(len(searches))]
        scores = iter((yield [probe for probes in asked.values() for probe in probes]))
        replies = {number: [next(scores) for _ in probes] for number, probes in asked.items()}


def logliks(points: Sequence[Floats], draw: str, runs: int) -> Search[Floats]:
    scores = yield [Query(point, draw, runs) for point in points]
    return np.array([score.loglik for score in scores])


def either_side(point: Floats, offsets: Floats) -> list[Floats]:
    """Return the point plus and minus each column of `offsets`, in turn."""
    return [point + sign * offset for offset in offsets.T for sign in (1, -1)]
