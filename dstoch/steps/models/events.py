"""The events model: a state that changes at random events, whose rates the user declares."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, locate_errors, suggest
from dstoch.core.expression import COMPARISONS, RESERVED, Expression, parse
from dstoch.core.output import Output
from dstoch.engine.blocks import Arrays
from dstoch.inputs.spec import Spec
from dstoch.inputs.values import Formula, Number, integer_within
from dstoch.steps.models.model import Model, Parameters, State, check_output_names, common_step, naming_parameters

MAX_VARIABLES = 1000
MAX_EVENT_TYPES = 10_000
_INTEGER_OPERATIONS = ("+", "-", "*", "negative", "abs", "min", "max")


class EventSpec(Spec):
    """One type of event."""

    rate: Formula = Field(examples=['"mu * n"'])
    """How often the event comes, as an expression in t, the state and the parameters."""
    change: dict[str, Formula] = Field(examples=["{ n = -1 }"])
    """What the event adds to each state variable that it changes: a number or an expression."""


class Events(Model):
    """A marked point process. Each event comes at its `rate` and adds its `change` to the `state`.

    Rates and changes are expressions in t, the state and the parameters. Each state variable is an output.

    Parameters
    ----------
    state
        The value of each state variable at time 0.
    events
        The types of event, by name. Each is a dict with its `rate`, and the `change` of some state variables.
    max_events
        The most events that one run may have. It stops a system that explodes.

    Examples
    --------
    Of 10 units that each fail at a rate of 0.5, 10 exp(-1) = 3.7 still work at time 2, on average:

    >>> import dstoch
    >>> fleet = dstoch.Events(state={"n": 10}, events={"fail": {"rate": "mu * n", "change": {"n": -1}}})
    >>> round(dstoch.simulate(fleet, {"mu": 0.5}, [2], replications=100_000)["n_mean"].item(), 1)
    3.7
    """

    type: Literal["events"] = "events"
    """Which model this is."""
    state: dict[str, Number] = Field(examples=["{ n = 0 }"])
    """The value of each state variable at time 0. There are at most 1,000, and each is an output."""
    events: dict[str, EventSpec] = Field(examples=['{ arrive = { rate = "lam", change = { n = 1 } } }'])
    """The types of event, by name. There are at most 10,000."""
    max_events: Annotated[int, integer_within(1, 4 * 10**9)] = 10**7
    """The most events that one run may have. It stops a system that explodes."""

    def check(self) -> None:
        for key, most in (("state", MAX_VARIABLES), ("events", MAX_EVENT_TYPES)):
            if not 1 <= len(getattr(self, key)) <= most:
                raise InputError(f"must have between 1 and {most:,} entries.", key)
        with locate_errors("state"):
            check_output_names(self.state)
            for name in self.state:
                if name == "t" or name in RESERVED:
                    raise InputError("has a meaning of its own in expressions. Rename the variable.", name)
        for name, event in self.events.items():
            if not event.change:
                raise InputError("is empty. Say what the event adds, such as { n = 1 }.", "events", name, "change")
            for variable in event.change:
                if variable not in self.state:
                    problem = f"is not in the state. {suggest(variable, self.state)}"
                    raise InputError(problem, "events", name, "change", variable)

    def check_parameters(self, parameters: Parameters) -> None:
        known, used = ["t", *self.state, *parameters], set[str]()
        for label, event in self.events.items():
            changes = {f"change.{variable}": amount for variable, amount in event.change.items()}
            for key, formula in {"rate": event.rate, **changes}.items():
                used.update(parse(formula).names)
                if unknown := sorted(used - set(known)):
                    advice = suggest(unknown[0], known, "Give it a value here, or add it to the model's state.")
                    raise InputError(f'model.events.{label}.{key} uses the unknown name "{unknown[0]}". {advice}')
        for name in parameters:
            if name == "t" or name in self.state:
                raise InputError(f"is already the name of {'time' if name == 't' else 'a state variable'}.", name)
            if name not in used:
                raise InputError("no rate or change uses this parameter. Remove it, or use it.", name)

    def domains(self, start: Parameters) -> dict[str, tuple[float, float]]:
        """Return the ranges that keep the rates from turning negative.

        A parameter that alone sets the sign of a rate cannot be negative. Any other factor of a rate keeps the sign of
        its start, unless it is part of another factor that could change sign.
        """
        alone, others = {}, {}
        for event in self.events.values():
            factors = [factor for factor in _factors(parse(event.rate), ("*", "/")) if not self._never_negative(factor)]
            if len(factors) == 1 and factors[0].name and factors[0].name not in self.state:
                alone[factors[0].name] = (0.0, math.inf)
            signed = [factor for factor in factors if not _is_real_power(factor)]
            for name in (factor.name for factor in signed if start.get(factor.name)):
                if sum(name in factor.names for factor in signed) == 1:
                    others[name] = (0.0, math.inf) if start[name] > 0 else (-math.inf, 0.0)
        return others | alone

    def _never_negative(self, node: Expression) -> bool:
        if node.name in self.state:
            return self._lower_bound(node.name) == 0
        if node.operation in ("+", "*", "/", "min", "**"):
            return all(map(self._never_negative, node.operands[: 1 if node.operation == "**" else 2]))
        if node.operation == "max":
            return any(map(self._never_negative, node.operands))
        positive = node.operation in ("exp", "sqrt", "abs", *COMPARISONS) or node.name == "t"
        return positive or (node.operation == "number" and node.value >= 0)

    def outputs(self) -> dict[str, Output]:
        return {name: self._output(name) for name in self.state}

    def _output(self, name: str) -> Output:
        return Output(f"state variable {name}", "1", self._step(name), self._lower_bound(name), trend=self._trend(name))

    def origins(self) -> State:
        return self.state

    def _amounts(self, variable: str) -> list[tuple[EventSpec, Expression]]:
        """Return each event that changes a variable, with what it adds."""
        changing = (event for event in self.events.values() if variable in event.change)
        return [(event, parse(event.change[variable]).substitute({})) for event in changing]

    def _trend(self, variable: str) -> int:
        """Return 1 if no event lowers a variable, -1 if none raises it, and otherwise 0."""
        signs = {np.nan if amount.names else np.sign(amount.value) for _, amount in self._amounts(variable)} - {0}
        return int(signs == {1}) - int(signs == {-1})

    def _lower_bound(self, variable: str) -> float:
        """Return a variable's lower bound: 0 or minus infinity.

        A whole number stays at 0 or above if it only falls by 1, at a rate in proportion to itself.
        """
        falls = [(event, amount) for event, amount in self._amounts(variable) if amount.names or amount.value < 0]
        stops = all(
            amount.value == -1 and any(factor.name == variable for factor in _factors(parse(event.rate), ("*",)))
            for event, amount in falls
        )
        is_whole = self.state[variable].is_integer() and self._step(variable) == 1
        return 0.0 if self.state[variable] >= 0 and stops and (not falls or is_whole) else -math.inf

    def _step(self, variable: str, assumed: tuple[str, ...] = ()) -> float:
        """Return the greatest number of which every change is a multiple, or 0 if none is plain to see."""
        values = []
        for _, amount in self._amounts(variable):
            if amount.names and not self._is_whole(amount, (*assumed, variable)):
                return 0.0
            values.append(1.0 if amount.names else amount.value)
        step = common_step(values)
        return min(step, 1.0) if assumed and step.is_integer() else step

    def _is_whole(self, node: Expression, assumed: tuple[str, ...]) -> bool:
        """Say whether an expression is always a whole number, given that the `assumed` variables are."""
        if node.name:
            if node.name not in self.state or not self.state[node.name].is_integer() or len(assumed) > 4:
                return False
            return node.name in assumed or self._step(node.name, assumed) == 1
        if node.operation in _INTEGER_OPERATIONS:
            return all(self._is_whole(operand, assumed) for operand in node.operands)
        return node.operation in COMPARISONS or (node.operation == "number" and node.value.is_integer())

    def replications_a_block(self) -> int:
        return 4096

    def restartable(self) -> bool:
        return True

    def simulate(self, parameters: Parameters, times: Floats, seed: int, replications: range) -> Arrays:
        return self._run(parameters, 0.0, self.state, times, seed, replications)

    def advance(self, parameters: Parameters, start: float, state: State, end: float, seed: int, runs: range) -> Arrays:
        return self._run(parameters, start, {name: state[name] for name in self.state}, np.array([end]), seed, runs)

    def _run(self, parameters: Parameters, start: float, state: State, times: Floats, seed: int, runs: range) -> Arrays:
        from dstoch.methods.pointprocess.events import Event, EventSystem, simulate_paths

        events = []
        for name, event in self.events.items():
            change = {variable: parse(amount).substitute(parameters) for variable, amount in event.change.items()}
            events.append(Event(name, parse(event.rate).substitute(parameters), change))
        with naming_parameters(parameters):
            paths = simulate_paths(EventSystem(state, events, self.max_events, start), times, seed, runs)
        return dict(zip(self.state, paths, strict=True))


def _is_real_power(node: Expression) -> bool:
    """Say whether it is a power that a negative number does not have, as in a Weibull hazard."""
    if node.operation != "**":
        return False
    exponent = node.operands[1].substitute({})
    return bool(exponent.names) or not exponent.value.is_integer()


def _factors(node: Expression, operations: tuple[str, ...]) -> list[Expression]:
    """Take a product apart. Unless "/" is among the operations, divisors are left out."""
    if node.operation not in ("*", "/"):
        return [node]
    operands = node.operands if node.operation in operations else node.operands[:1]
    return [factor for operand in operands for factor in _factors(operand, operations)]
