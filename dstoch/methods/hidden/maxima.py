"""The distinct maxima that searches have found, and their mirror images where sources are alike (section 6.3)."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, some_of
from dstoch.methods.hidden.net import Net
from dstoch.methods.hidden.search import LikelihoodSearch

LOGLIK_TOLERANCE = 1e-5  # in log likelihood
MAX_IMAGES = 720

Order = tuple[int, ...]


def distinct_maxima(search: LikelihoodSearch, summits: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the maxima that are not images of each other, highest first, and the orders that give their images."""
    ranked = sorted((summit for summit in summits if summit["settled"]), key=lambda summit: -summit["loglik"])
    if not ranked:
        raise no_maximum_error(search.region.net, max(summits, key=lambda summit: summit["loglik"])["point"])
    best = ranked[0]
    orders = [tuple(range(len(best["point"])))] if best["flat"] else _symmetries(search, best["point"], best["loglik"])
    kept, flat = [best], best["flat"]
    for summit in ranked[1:]:
        if flat and summit["loglik"] > best["loglik"] - LOGLIK_TOLERANCE:
            continue
        rivals = (other for other in kept if other["loglik"] < summit["loglik"] + 100 * LOGLIK_TOLERANCE)
        images = (_nearest(summit["point"], other["point"], orders) for other in rivals)
        if not any(_joined(search, summit["point"], summit["loglik"], image) for image in images):
            kept.append(summit)
    points, logliks = (np.array([summit[key] for summit in kept]) for key in ("point", "loglik"))
    return {"points": points, "logliks": logliks, "orders": np.array(orders), "flat": flat}


def no_maximum_error(net: Net, point: Floats) -> InputError:
    place = some_of((f"{name} = {value:.4g}" for name, value in net.named(point).items()), 12)
    return InputError(
        f"the likelihood has no maximum that a search could settle on: it still rises at {place}. "
        "The log may be too short for so many unknowns. Give bounds, or move some unknowns to parameters.",
        "start",
    )


def _joined(search: LikelihoodSearch, point: Floats, loglik: float, other: Floats) -> bool:
    """Say whether no valley lies between two points."""
    return search.loglik((point + other) / 2) > loglik - LOGLIK_TOLERANCE / 10


def _nearest(point: Floats, other: Floats, orders: Sequence[Order]) -> Floats:
    images = other[np.array(orders)]
    return np.asarray(images[np.argmin(relative_distances(images, point))])


def relative_distances(points: Floats, point: Floats) -> Floats:
    scales = np.maximum(np.abs(points).max(axis=0), np.abs(point)) + 1e-300
    return np.asarray((((points - point) / scales) ** 2).sum(axis=1))


def _symmetries(search: LikelihoodSearch, point: Floats, loglik: float) -> list[Order]:
    """Return every order of the unknowns that swaps of sources produce, where those leave the likelihood as it is."""
    swaps = []
    for swap in dict.fromkeys(_swaps(search.region.net)):
        image = point[list(swap)]
        if abs(search.loglik(image) - loglik) < LOGLIK_TOLERANCE and not _joined(search, point, loglik, image):
            swaps.append(swap)
    orders = [tuple(range(len(point)))]
    known = set(orders)
    for order in orders:
        for swap in swaps:
            if (composed := tuple(order[i] for i in swap)) not in known and len(orders) < MAX_IMAGES:
                known.add(composed)
                orders.append(composed)
    return orders


def _swaps(net: Net) -> Iterator[Order]:
    """Suggest exchanges of the unknowns of two transitions, and of two parts of the net that are built alike."""
    names = [
        [*(name for symbol in sorted(t.emit) for name in t.emit[symbol].names), *t.delay_names] for t in net.transitions
    ]
    links = [
        {p for p, arcs in enumerate(zip(t.takes, t.gives, t.blocked_by, strict=True)) if any(arcs)}
        for t in net.transitions
    ]
    parts: list[list[int]] = []
    for number, places in enumerate(links):
        joined = [part for part in parts if any(places & links[other] for other in part)]
        parts = [part for part in parts if part not in joined] + [sorted([number, *itertools.chain(*joined)])]
    for groups in (names, [[name for number in part for name in names[number]] for part in parts]):
        for ours, theirs in itertools.combinations(groups, 2):
            first, second = ([net.unknowns.index(name) for name in dict.fromkeys(group)] for group in (ours, theirs))
            first, second = [i for i in first if i not in second], [i for i in second if i not in first]
            if first and len(first) == len(second):
                partners = dict(zip(first + second, second + first, strict=True))
                yield tuple(partners.get(i, i) for i in range(len(net.unknowns)))


def indistinguishable_transitions(net: Net, point: Floats, *, in_symbols: bool = False) -> list[list[str]]:
    """Return the groups of transitions that only their symbols can tell apart, or with `in_symbols` not even those."""
    groups: dict[Any, list[str]] = {}
    chances = net.probabilities(point)
    for row, (t, law) in enumerate(zip(net.transitions, net.distributions(point), strict=True)):
        first_like_it = np.argmax(np.abs(chances - chances[row]).max(axis=1) < 1e-4) if in_symbols else 0
        groups.setdefault((t.takes, t.gives, t.blocked_by, t.keeps_age, law, first_like_it), []).append(t.name)
    return [names for names in groups.values() if len(names) > 1]
