"""Which measures apply to a system, and why the others are withheld."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from dstoch.core.distributions import Fixed
from dstoch.core.errors import some_of
from dstoch.methods.renewal.components import ComponentProcess, ProbabilityCurve
from dstoch.steps.availability.components import Behaviour
from dstoch.steps.availability.spec import AvailabilitySpec

if TYPE_CHECKING:  # it imports numba
    from dstoch.structure.system import CompiledStructure

_COUNTS = ("system_failures", "mean_up_time", "mean_down_time", "reliability_lower", "failure_frequency_stationary")
_SHARES = ("barlow-proschan", "natvig")
STATIONARY = "stationary"


class Scope(NamedTuple):
    """The measures that a step can give for its system."""

    importance: tuple[str, ...]  # the families that were asked for and apply
    withheld: frozenset[str]  # the variables, and the groups of them, that do not apply
    reasons: Sequence[str]


def can_fail_together(behaviours: Sequence[Behaviour], horizon: float) -> list[bool]:
    """Mark the components with a fixed life that can fail at the instant at which another fails or is repaired.

    They have the same life as another, or their fixed lives and repairs keep to a schedule.
    """
    fixed = {
        i: unit
        for i, unit in enumerate(behaviours)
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
            if min(map(abs, gaps)) <= 1e-9 * lives[j]:
                together |= {i, j}
    return [i in together for i in range(len(behaviours))]


def find_scope(spec: AvailabilitySpec, system: "CompiledStructure", behaviours: Sequence[Behaviour]) -> Scope:
    """Find which measures are undefined for a system, or beyond the step's method, and word the reasons."""
    importance, exact = spec.importance, spec.method == "exact"
    withheld, reasons = set[str](), list[str]()

    def withhold(names: Sequence[str], reason: str) -> None:
        if set(names) - withheld and (exact or importance):
            reasons.append(reason)
        withheld.update(names)

    def named(chosen: Sequence[object]) -> str:
        return some_of((name for name, wanted in zip(system.names, chosen, strict=True) if wanted), 3)

    counts = _COUNTS if exact else ()
    also = ", counts of failures" if exact else ""
    if all(isinstance(unit, ComponentProcess) and unit.is_constant for unit in behaviours):
        withhold(
            [*counts, *_SHARES, STATIONARY],
            f"Barlow-Proschan{also} and Natvig do not apply: the probabilities are constants, so nothing ever changes.",
        )
    if not system.is_coherent:
        withhold(
            [*counts, *_SHARES, "cut_sets"] if exact else _SHARES,
            f"Barlow-Proschan{also}{', cut sets, Fussell-Vesely' if exact else ''} and Natvig do not apply: "
            "the tree has negation, so a failure can help. Birnbaum has a sign.",
        )
    if spec.crews:
        withhold(
            ["natvig", "improvement_potential", "caused_integral", "caused_integral_interval"],
            "Natvig, downtime at stake and caused_integral are withheld: they need independent components, "
            "and shared crews make them dependent.",
        )
    if formulas := named([isinstance(unit, ProbabilityCurve) for unit in behaviours]):
        withhold(
            [*counts, *_SHARES, STATIONARY],
            f"Barlow-Proschan{also}, Natvig and stationary values do not apply: "
            f"the tree gives {formulas} a probability over time, but no process.",
        )
    if tested := named([isinstance(unit, ComponentProcess) and unit.tests for unit in behaviours]):
        withhold(
            ["natvig", STATIONARY] if exact else ["natvig"],
            f"Natvig{' and stationary values do' if exact else ' does'} not apply: "
            f"the tests of {tested} follow the calendar.",
        )
    if exact and (together := named(can_fail_together(behaviours, spec.grid[-1]))):
        withhold(
            [*counts, "barlow-proschan", STATIONARY],
            f"Barlow-Proschan{also} and stationary values are withheld: {together} have fixed lives and can change at "
            "the same instant, while the exact method assumes one change at a time. Simulate to count them.",
        )
    return Scope(tuple(kind for kind in importance if kind not in withheld), frozenset(withheld), reasons)
