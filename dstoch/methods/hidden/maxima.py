"""Sort the ends of several searches into distinct maxima.

Where sources are built alike, exchanging their unknowns leaves the likelihood as it is (label switching; see Buchholz,
Krull and Horton, 2011, section 6.3). Such a copy of a maximum is called its image.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.core.errors import InputError, some_of
from dstoch.methods.hidden.net import Net
from dstoch.methods.hidden.search import LikelihoodSearch, SearchResult

LOGLIK_TOLERANCE = 1e-5  # maxima that differ by less are equally high
MAX_IMAGES = 720  # all the orders of six sources; with more, those that take the fewest swaps are kept

Order = tuple[int, ...]  # a permutation of the unknowns


def distinct_maxima(search: LikelihoodSearch, ends: Sequence[SearchResult]) -> dict[str, object]:
    """Return the maxima that are not images of each other, highest first, and the orders that give their images.

    Searches that did not converge are left out. Stores hold the result under these keys, so they must not change.
    """
    ranked = sorted((end for end in ends if end["settled"]), key=lambda end: -end["loglik"])
    if not ranked:
        raise no_maximum_error(search.region.net, max(ends, key=lambda end: end["loglik"])["point"])
    best = ranked[0]
    orders = [tuple(range(len(best["point"])))] if best["flat"] else _symmetries(search, best["point"], best["loglik"])
    kept, flat = [best], best["flat"]
    for end in ranked[1:]:
        if flat and end["loglik"] > best["loglik"] - LOGLIK_TOLERANCE:
            continue
        as_high = (other for other in kept if other["loglik"] < end["loglik"] + 100 * LOGLIK_TOLERANCE)
        images = (_nearest_image(end["point"], other["point"], orders) for other in as_high)
        if not any(_is_same_maximum(search, end["point"], end["loglik"], image) for image in images):
            kept.append(end)
    points, logliks = np.array([end["point"] for end in kept]), np.array([end["loglik"] for end in kept])
    return {"points": points, "logliks": logliks, "orders": np.array(orders), "flat": flat}


def no_maximum_error(net: Net, point: Floats) -> InputError:
    """Return the error for a likelihood on which no search converged. `point` is the best that one reached."""
    values = some_of((f"{name} = {value:.4g}" for name, value in net.named(point).items()), 12)
    return InputError(
        f"the likelihood has no maximum that a search could settle on: it still rises at {values}. "
        "The log may be too short for so many unknowns. Give bounds, or move some unknowns to parameters.",
        "start",
    )


def _is_same_maximum(search: LikelihoodSearch, point: Floats, loglik: float, other: Floats) -> bool:
    """Say whether no valley lies halfway between two points."""
    return search.loglik((point + other) / 2) > loglik - LOGLIK_TOLERANCE / 10


def _nearest_image(point: Floats, other: Floats, orders: Sequence[Order]) -> Floats:
    images = other[np.array(orders)]
    return np.asarray(images[np.argmin(relative_distances(images, point))])


def relative_distances(points: Floats, point: Floats) -> Floats:
    """Return the squared distance of each row of `points` from a point, with each unknown scaled by its size."""
    scales = np.maximum(np.abs(points).max(axis=0), np.abs(point)) + 1e-300
    return np.asarray((((points - point) / scales) ** 2).sum(axis=1))


def _symmetries(search: LikelihoodSearch, point: Floats, loglik: float) -> list[Order]:
    """Return every order of the unknowns that swaps of sources produce, where those leave the likelihood as it is."""
    swaps = []
    for swap in dict.fromkeys(_swaps(search.region.net)):
        image = point[list(swap)]
        if abs(search.loglik(image) - loglik) < LOGLIK_TOLERANCE and not _is_same_maximum(search, point, loglik, image):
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
    """Return the groups of transitions that have the same arcs and delays, by name.

    Only their symbols can tell those apart. With `in_symbols`, their probabilities must agree too.
    """
    groups: dict[object, list[str]] = {}
    probabilities = net.probabilities(point)
    for row, (t, delay) in enumerate(zip(net.transitions, net.distributions(point), strict=True)):
        first_like_it = np.argmax(np.abs(probabilities - probabilities[row]).max(axis=1) < 1e-4) if in_symbols else 0
        groups.setdefault((t.takes, t.gives, t.blocked_by, t.keeps_age, delay, first_like_it), []).append(t.name)
    return [names for names in groups.values() if len(names) > 1]
