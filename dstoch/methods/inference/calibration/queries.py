"""How a search asks for likelihoods.

A search is a generator that yields a list of queries and is sent their evaluations. So it knows nothing of where the
model is simulated, and many searches can share one batch of tasks.
"""

from collections.abc import Generator, Sequence
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from dstoch.core.arrays import Floats

T = TypeVar("T")


class Query(NamedTuple):
    """A request for the simulated likelihood at a point. Queries with the same `draw` have common random numbers.

    `wants` asks for more: the runs' "moments", a "smoothing" that suits them, the "support" of each observation, or
    that and the "error" of the log likelihood. `widening` multiplies the bandwidths. A store recognises finished work
    by these values, so the texts of `draw` and `wants` must not change.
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
    """The answer to a query. Stores hold it under these field names.

    Where the model cannot be simulated, `loglik` is minus infinity and `fault` says why.
    """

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
        evaluations = iter((yield [query for queries in asked.values() for query in queries]))
        replies = {number: [next(evaluations) for _ in queries] for number, queries in asked.items()}


def logliks(points: Sequence[Floats], draw: str, runs: int) -> Search[Floats]:
    """Ask for the log likelihood at each point, on common random numbers."""
    evaluations = yield [Query(point, draw, runs) for point in points]
    return np.array([evaluation.loglik for evaluation in evaluations])


def either_side(point: Floats, offsets: Floats) -> list[Floats]:
    """Return the point plus and minus each column of `offsets`, in turn."""
    return [point + sign * offset for offset in offsets.T for sign in (1, -1)]
