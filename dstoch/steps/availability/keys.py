"""The keys that describe a system: its structure and its components."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from dstoch.core.distributions import Distribution, Fixed
from dstoch.core.errors import InputError, located, nearest, some_of
from dstoch.repairable.structure import Network, Structure, all_of, any_of
from dstoch.repairable.works import parse_works
from dstoch.steps.distribution_keys import Duration
from dstoch.steps.keys import Keys, listed, spelt

DEFAULT = "default"
_FORMS = ("edges", "works", "paths", "cuts")


def _check_name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral) or not str(value).isprintable() or value == "":
        raise InputError(f"must be a name on one line, not {spelt(value)}.")
    return str(value)


def _check_ends(value: Any) -> list[Any]:
    if len(ends := listed(value)) != 2:
        raise InputError(f'must name the edge\'s two nodes, such as ["s", "a"], not {spelt(value)}.')
    return ends


def _check_filled(value: Any) -> list[Any]:
    if not (items := listed(value)):
        raise InputError("must not be empty.")
    return items


Name = Annotated[str, BeforeValidator(_check_name)]
_Sets = Annotated[list[Annotated[list[Name], BeforeValidator(_check_filled)]], BeforeValidator(_check_filled)]


class StructureKeys(Keys):
    edges: dict[Name, Annotated[tuple[Name, Name], BeforeValidator(_check_ends)]] | None = None
    source: Name | None = None
    terminal: Name | None = None
    works: str | None = None
    paths: _Sets | None = None
    cuts: _Sets | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = [form for form in _FORMS if getattr(self, form) is not None]
        if len(given) != 1:
            raise InputError(f"needs exactly one of {', '.join(_FORMS)}, but has {' and '.join(given) or 'none'}.")
        for end in ("source", "terminal"):
            if self.edges is None and getattr(self, end) is not None:
                raise InputError("belongs with edges only. Remove it.", end)
            if self.edges is not None and getattr(self, end) is None:
                raise InputError("is missing. Name the node.", end)
        return self

    def build(self) -> Structure:
        if self.works is not None:
            with located("works"):
                return parse_works(self.works)
        if self.paths is not None:
            return any_of([all_of(path) for path in self.paths])
        if self.cuts is not None:
            return all_of([any_of(cut) for cut in self.cuts])
        return _checked(Network(self.edges or {}, str(self.source), str(self.terminal)))


def _checked(network: Network) -> Network:
    nodes = dict.fromkeys(node for ends in network.edges.values() for node in ends)
    for key, node in (("source", network.source), ("terminal", network.terminal)):
        if node not in nodes:
            raise InputError(f'"{node}" cannot be reached, because no edge has that node. {nearest(node, nodes)}', key)
    if network.source == network.terminal:
        raise InputError("is the source as well, so the system could never fail. Name another node.", "terminal")
    if network.terminal not in (reached := network.nodes_from_source()):
        raise InputError(
            f'"{network.terminal}" cannot be reached from the source, even when every edge works. '
            f"The source reaches only {some_of(reached)}. Check the names of the nodes.",
            "terminal",
        )
    return network


class Component(Keys):
    """A component's `life` and `repair` distributions. One that is left out comes from the component "default"."""

    life: Duration | None = None
    repair: Duration | None = None

    @model_validator(mode="after")
    def _lives(self) -> Self:
        if self.life == Fixed(0):
            raise InputError("must be above 0, because every component works at time 0.", "life", "value")
        return self


def laws_of(names: Sequence[str], components: Mapping[str, Component]) -> list[tuple[Distribution, Distribution]]:
    """Return each named component's life and repair."""
    known = set(names)
    for name in components:
        if name != DEFAULT and name not in known:
            raise InputError(f"the structure has no such component. {nearest(name, [*names, DEFAULT])}", name)
    default, laws = components.get(DEFAULT, Component()), []
    for name in names:
        own = components.get(name, default)
        life, repair = own.life or default.life, own.repair or default.repair
        if life is None or repair is None:
            missing = " and ".join(key for key, law in (("life", life), ("repair", repair)) if law is None)
            raise InputError(f'"{name}" has no {missing} distribution. Add it here, or under "{DEFAULT}".', name)
        laws.append((life, repair))
    return laws
