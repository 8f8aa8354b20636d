"""Which measures apply to a system, and why the others are withheld."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from dstoch.core.distributions import Fixed
from dstoch.core.errors import some_of
from dstoch.methods.renewal.components import ComponentProcess, ProbabilityCurve

if TYPE_CHECKING:
    from dstoch.structure.system import CompiledStructure

_COUNTS = ("system_failures", "mean_up_time", "mean_down_time", "reliability_lower", "failure_frequency_stationary")
_SHARES = ("barlow-proschan", "natvig")
STATIONARY = "stationary"


class Scope(NamedTuple):
    """`importance` has the kinds that were asked for and apply. `withheld` names the variables that do not."""

    importance: tuple[str, ...]
    withheld: frozenset[str]
    reasons: Sequence[str]


def failing_together(units: Sequence[ComponentProcess | ProbabilityCurve], horizon: float) -> list[bool]:
    """Say which have a fixed life and can fail just as another changes: they share the life, or keep schedules."""
    fixed = {
        i: unit
        for i, unit in enumerate(units)
        if isinstance(unit, ComponentProcess)
        and isinstance(unit.life, Fixed)
        and unit.life.value < horizon * (1 + 1e-9)
    }
    lives = {i: unit.life.value for i, unit in fixed.items() if isinstance(unit.life, Fixed)}
    shared = Counter(lives.values())
    together = {i for i, life in lives.items() if shared[life] > 1}
    repairs = {i: unit.repair.value for i, unit in fixed.items() if isinstance(unit.repair, Fixed)}
    if len(repairs) > 1:
        together |= repairs.keys()
    for i, repair in repairs.items():
        # After a repair of random length, no instant has a chance of its own. So only the first failure can coincide.
        for j in lives.keys() - repairs.keys():
            gaps = (math.remainder(lives[j] - start, lives[i] + repair) for start in (0, lives[i]))
            together |= {i, j} if min(map(abs, gaps)) <= 1e-9 * lives[j] else set()
    return [i in together for i in range(len(units))]


def scope_of(
    system: "CompiledStructure",
    units: Sequence[ComponentProcess | ProbabilityCurve],
    importance: Sequence[str],
    horizon: float,
    *,
    crews: int | None,
    exact: bool,
) -> Scope:
    withheld, reasons = set[str](), list[str]()

    def withhold(names: Sequence[str], reason: str) -> None:
        if set(names) - withheld and (exact or importance):
            reasons.append(reason)
        withheld.update(names)

    def named(chosen: Sequence[object]) -> str:
        return some_of((name for name, wanted in zip(system.names, chosen, strict=True) if wanted), 3)

    counts = _COUNTS if exact else ()
    also = ", counts of failures" if exact else ""
    if all(isinstance(unit, ComponentProcess) and unit.is_constant for unit in units):
        withhold(
            [*counts, *_SHARES, STATIONARY],
            f"Barlow-Proschan{also} and Natvig do not apply: the probabilities are constants, so nothing ever changes.",
        )
    if not system.is_coherent:
        withhold(
            [*counts, *_SHARES, *["cut_sets"] * exact],
            f"Barlow-Proschan{also}{', cut sets, Fussell-Vesely' * exact} and Natvig do not apply: "
            "the tree has negation, so a failure can help. Birnbaum has a sign.",
        )
    if crews:
        withhold(
            ["natvig", "improvement_potential", "caused_integral", "caused_integral_interval"],
            "Natvig, downtime at stake and caused_integral are withheld: they need independent components "
            "(equations 20 and 28), and shared crews make them dependent.",
        )
    if formulas := named([isinstance(unit, ProbabilityCurve) for unit in units]):
        withhold(
            [*counts, *_SHARES, STATIONARY],
            f"Barlow-Proschan{also}, Natvig and stationary values do not apply: "
            f"the tree gives {formulas} a probability over time, but no process.",
        )
    if tested := named([isinstance(unit, ComponentProcess) and unit.tests for unit in units]):
        withhold(
            ["natvig", *[STATIONARY] * exact],
            f"Natvig{' and stationary values do' if exact else ' does'} not apply: "
            f"the tests of {tested} follow the calendar.",
        )
    if exact and (together := named(failing_together(units, horizon))):
        withhold(
            [*counts, "barlow-proschan", STATIONARY],
            f"Barlow-Proschan{also} and stationary values are withheld: {together} have fixed lives and can change at "
            "the same instant, which equation 20 rules out. A simulation counts them.",
        )
    return Scope(tuple(kind for kind in importance if kind not in withheld), frozenset(withheld), reasons)
