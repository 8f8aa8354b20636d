"""Simulate marked point processes that are declared by their state, rates and changes.

The model is that of Nicolai and Koning (2006), section 2.1. This module compiles it for `next_reaction`.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import ModelError, some_of
from dstoch.core.expression import Expression, constant, variable
from dstoch.core.program import assemble
from dstoch.core.streams import stream_key
from dstoch.methods.pointprocess import next_reaction as kernel

T = TypeVar("T")

_PADDED = 4  # lists up to this length are padded to one length, which spares the kernel a mispredicted branch
_ONE, _SCRATCH = " one", " scratch"  # registers; no expression can name them


@dataclass(frozen=True)
class Event:
    """A kind of event: its rate, and what it adds to each state variable. The expressions name only t and the state."""

    name: str
    rate: Expression
    change: Mapping[str, Expression]


@dataclass(frozen=True)
class EventSystem:
    """The state variables of a process, and the events that change them.

    `state` holds at the time `since`. A path with more than `max_events` counts as an explosion.
    """

    state: Mapping[str, float]
    events: Sequence[Event]
    max_events: int
    since: float = 0.0


def simulate_paths(system: EventSystem, times: Floats, seed: int, replications: range) -> Floats:
    """Return the state by variable, replication and ascending time."""
    compiled, times = _compile(system, seed), np.array(times, np.float64)
    path, done = kernel.empty_path(compiled), 0
    out = np.empty((len(system.state), len(replications), len(times)))
    while done < len(replications):
        done = kernel.run_paths(compiled, path, replications.start, done, times, out)
        if path.progress[kernel.STATUS] > kernel.FINISHED:
            raise _path_error(system, path)
    return out


def _compile(system: EventSystem, seed: int) -> kernel.CompiledEvents:
    """Translate an event system into the kernel's arrays."""
    names = [*system.state, "t", _ONE, _SCRATCH]
    place = {name: i for i, name in enumerate(names)}
    factors, timed = zip(*(_split(event.rate) for event in system.events), strict=True)
    products = [_as_product(factor) for factor in factors]
    forms = [
        kernel.TIMED if part.names else kernel.GENERAL if product is None else kernel.PRODUCT
        for part, product in zip(timed, products, strict=True)
    ]
    coefficient, left, right = zip(*(product or (0.0, _ONE, _ONE) for product in products), strict=True)
    changes = _padded([_additions(event) for event in system.events], (_SCRATCH, constant(0)))
    targets, amounts = zip(*(change for row in changes for change in row), strict=True)
    computed, cheap = _needs_formulas(changes, system.state), all(form == kernel.PRODUCT for form in forms)
    affected = _affected(system.events, timed, cheap=cheap)
    few_products = cheap and len(forms) <= kernel.FEW_PRODUCTS and not any(computed)
    dependents, reopens = zip(*(entry for row in affected for entry in row), strict=True)
    rates = [part for pair in zip(factors, timed, strict=True) for part in pair]
    program, registers = assemble([*rates, *amounts], names)
    registers[: len(names)] = [*system.state.values(), 0, 1, 0]
    indices = functools.partial(np.array, dtype=np.uint32)
    return kernel.CompiledEvents(
        program=program,
        registers=registers,
        variables=len(system.state),
        keys=np.array([stream_key(seed, f"event {event.name}") for event in system.events]),
        form=indices(forms),
        coefficient=np.array(coefficient),
        left=indices([place[name] for name in left]),
        right=indices([place[name] for name in right]),
        changes=indices(np.cumsum([0, *map(len, changes)])),
        target=indices([place[name] for name in targets]),
        amount=np.array([amount.value for amount in amounts]),
        formula=indices(range(len(rates), len(rates) + len(amounts))),
        computed=np.array(computed),
        affected=indices(np.cumsum([0, *map(len, affected)])),
        dependent=indices(dependents),
        reopens=np.array(reopens),
        shifts=_shifts(changes, left, right) if few_products else np.zeros((0, 0, 3)),
        since=float(system.since),
        max_steps=float(system.max_events),
    )


def _additions(event: Event) -> list[tuple[str, Expression]]:
    """Return an event's change as amounts to add to variables, in order.

    A change such as `t - last` sets its variable. Clearing it first makes that exact, so no age is negative.
    """
    additions = []
    for name, amount in event.change.items():
        if (rest := _without(amount, name)) is not None:
            additions.append((name, Expression("negative", (variable(name),))))
        additions.append((name, amount if rest is None else rest))
    return additions


def _without(amount: Expression, name: str) -> Expression | None:
    """Return the rest of a sum that has the term `-name`."""
    if amount.operation == "negative" and amount.operands[0].name == name:
        return constant(0)
    if amount.operation not in ("+", "-"):
        return None
    left, right = amount.operands
    if amount.operation == "-" and right.name == name:
        return left
    rest = _without(left, name)
    return None if rest is None else Expression(amount.operation, (rest, right))


def _needs_formulas(changes: Sequence[Sequence[tuple[str, Expression]]], state: Mapping[str, float]) -> list[bool]:
    """Say which events need more than the kernel's plain addition of whole numbers."""
    values = [*state.items(), *((name, amount.value) for row in changes for name, amount in row)]
    fractional = {name for name, value in values if not float(value).is_integer()}
    return [any(name in fractional or amount.operation != "number" for name, amount in row) for row in changes]


def _shifts(changes: Sequence[Sequence[tuple[str, Expression]]], left: Sequence[str], right: Sequence[str]) -> Floats:
    """Return `CompiledEvents.shifts`: what each event adds to the two registers of each mass-action rate."""

    def added(row: Sequence[tuple[str, Expression]], register: str) -> float:
        return sum(amount.value for name, amount in row if name == register)

    added_to = np.array([[[added(row, a), added(row, b)] for a, b in zip(left, right, strict=True)] for row in changes])
    return np.dstack([added_to, np.eye(len(changes))])


def _split(rate: Expression) -> tuple[Expression, Expression]:
    """Write a rate as a factor without t, times the rest."""
    if "t" not in rate.names:
        return rate, constant(1)
    if rate.operation not in ("*", "/"):
        return constant(1), rate
    (a, b), (c, d) = map(_split, rate.operands)
    return _joined(rate.operation, a, c), _joined(rate.operation, b, d)


def _joined(operation: str, left: Expression, right: Expression) -> Expression:
    if right == constant(1):
        return left
    return right if left == constant(1) and operation == "*" else Expression(operation, (left, right))


def _as_product(rate: Expression) -> tuple[float, str, str] | None:
    """Recognise a number times at most two state variables, as in mass action."""
    coefficient, names, waiting = np.float64(1), [], [rate]
    with np.errstate(all="ignore"):
        while waiting:
            node = waiting.pop()
            if node.operation == "*":
                waiting += node.operands
            elif node.operation == "/" and node.operands[1].operation == "number":
                coefficient /= node.operands[1].value
                waiting.append(node.operands[0])
            elif node.operands:
                return None
            elif node.name:
                names.append(node.name)
            else:
                coefficient *= node.value
    first, second, *_ = [*names, _ONE, _ONE]
    return (float(coefficient), first, second) if len(names) <= 2 else None


def _affected(events: Sequence[Event], timed: Sequence[Expression], *, cheap: bool) -> list[list[tuple[int, bool]]]:
    """For each event, list those whose rates it changes, itself included, and whether their part with t changes."""
    readers: dict[str, set[int]] = {}
    for k, event in enumerate(events):
        for name in event.rate.names:
            readers.setdefault(name, set()).add(k)
    rows = []
    for k, event in enumerate(events):
        others = sorted({k}.union(*(readers.get(name, ()) for name in event.change)))
        rows.append([(other, not event.change.keys().isdisjoint(timed[other].names)) for other in others])
    return _padded(rows, (0, False)) if cheap else rows


def _padded(rows: list[list[T]], filler: T) -> list[list[T]]:
    """Fill short rows up to one length."""
    longest = max(map(len, rows))
    return [row + [filler] * (longest - len(row)) for row in rows] if longest <= _PADDED else rows


def _path_error(system: EventSystem, path: kernel.PathState) -> ModelError:
    """Return the error that explains why a path failed."""
    status, event = path.progress[kernel.STATUS], system.events[int(path.progress[kernel.FAULTY_EVENT])]
    state = dict(zip(system.state, path.registers.tolist(), strict=False))
    now = float(path.progress[kernel.NOW])
    used = [name for name in state if name in event.rate.names] or state
    values = some_of(f"{name} = {state[name]:.10g}" for name in used)
    when = f"at t = {now if now > kernel.FIRST_MOMENT else 0:.6g}, with {values}"
    if status == kernel.TOO_MANY:
        return ModelError(
            f'the process seems to explode: one path passed {system.max_events:,} events, the last "{event.name}" '
            f"{when}. Check its rate and the times. If so many events are meant, raise model.max_events."
        )
    if status == kernel.BAD_CHANGE:
        return ModelError(f"makes the state infinite or not a number {when}.", "events", event.name, "change")
    value = float(event.rate.evaluate(state | {"t": now}))
    problem = {
        kernel.NEGATIVE: f"turns negative{f' ({value:.4g})' if value < 0 else ''} {when}. "
        "Make it 0 where the event cannot happen, for example with max(0, ...).",
        kernel.NOT_FINITE: f"is {'not a number' if np.isnan(value) else 'not finite'} {when}. "
        "Look for a division by 0, an overflow, or the root or logarithm of a negative number.",
        kernel.NOT_INTEGRABLE: "grows so steeply towards t = 0 that infinitely many events would come at once, or "
        "nearly so. It may be infinite at 0, but no steeper than about t**-0.96.",
    }[int(status)]
    return ModelError(problem, "events", event.name, "rate")
