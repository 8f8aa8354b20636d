"""This module collects what a model's files define, and finds the definition that a name refers to."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from dstoch.core.errors import suggest
from dstoch.inputs.openpsa.document import Element

EVENTS = ("gate", "basic-event", "house-event")
_CONTAINERS = ("define-fault-tree", "define-component", "model-data")
_DEFINITIONS = tuple(f"define-{kind}" for kind in (*EVENTS, "parameter"))
_EXTRA_ATTRIBUTES = {"define-parameter": ("unit",), "parameter": ("unit",), "event": ("type",)}


@dataclass(eq=False, slots=True)
class Definition:
    """A definition is a named gate, basic event, house event or parameter.

    `scope` names the fault tree and the components around it. A private one's `name` is its whole dotted path.
    """

    kind: str
    name: str
    scope: tuple[str, ...]
    element: Element


class Definitions:
    """This is the index of a model's definitions. All events share one set of names, and parameters have another."""

    def __init__(self, documents: Iterable[Element]) -> None:
        self.all: list[Definition] = []
        self._by_path: dict[tuple[bool, str], Definition] = {}
        self._public: dict[tuple[bool, str], Definition] = {}
        for document in documents:
            self._collect(document, (), private=False)

    def _collect(self, container: Element, scope: tuple[str, ...], *, private: bool) -> None:
        """Index the definitions in a container and in those inside it. `private` is their default role."""
        for element in container.children:
            if element.tag == "model-data":
                element.allow()
                self._collect(element, scope, private=private)
                continue
            if element.tag not in (*_CONTAINERS, *_DEFINITIONS):
                raise element.unsupported((*_CONTAINERS, *_DEFINITIONS), "a definition")
            element.allow("name", "role", *_EXTRA_ATTRIBUTES.get(element.tag, ()))
            name, role = element.require("name"), element.attributes.get("role", "private" if private else "public")
            if role not in ("public", "private"):
                raise element.error(f'its role must be "public" or "private", not "{role}".')
            if not name.isprintable():
                raise element.error("a name must be on one line.")
            if element.tag in _CONTAINERS:
                self._collect(element, (*scope, name), private=role == "private")
            else:
                self._define(element, name, scope, private=role == "private" and bool(scope))

    def _define(self, element: Element, name: str, scope: tuple[str, ...], *, private: bool) -> None:
        kind, path = element.tag.removeprefix("define-"), ".".join((*scope, name))
        new = Definition(kind, path if private else name, scope, element)
        for table, key in [(self._by_path, path), (self._public, new.name)]:
            if (earlier := table.setdefault((kind == "parameter", key), new)) is not new:
                raise element.error(f"it is defined twice; the first is in {earlier.element.place}. Keep one of them.")
        self.all.append(new)

    def find(self, reference: Element, scope: tuple[str, ...]) -> Definition:
        """Return the definition that a reference names.

        It is looked for in the reference's own container, then as a public name or a whole path, and then in the
        containers further out.
        """
        name, is_parameter = reference.require("name"), reference.tag == "parameter"
        kind = reference.attributes.get("type", "event") if reference.tag == "event" else reference.tag
        reference.allow("name", *_EXTRA_ATTRIBUTES.get(reference.tag, ()))
        reference.arguments(0)
        found = self._by_path.get((is_parameter, ".".join((*scope, name)))) or self._public.get((is_parameter, name))
        for outer in reversed(range(len(scope))):
            found = found or self._by_path.get((is_parameter, ".".join((*scope[:outer], name))))
        if found is None:
            known = [key for parameter, key in self._public if parameter == is_parameter]
            private = [key for key in known if key.endswith(f".{name}")]
            advice = suggest(name, known, otherwise="Define it, or add the file that does.")
            raise reference.error(f"it is not defined. {f'There is a private {private[0]}.' if private else advice}")
        if kind not in ("event", found.kind):
            raise reference.error(f"it is defined as a {found.kind}, in {found.element.place}, not as a {kind}.")
        return found

    def of_kind(self, *kinds: str) -> list[Definition]:
        return [definition for definition in self.all if definition.kind in kinds]

    def used_by(self, definition: Definition, tags: tuple[str, ...]) -> list[Definition]:
        """Return the definitions that one refers to with any of `tags`, in the order of the file."""
        found, waiting = [], definition.element.children[::-1]
        while waiting:
            if (element := waiting.pop()).tag in tags:
                found.append(self.find(element, definition.scope))
            waiting += element.children[::-1]
        return found


def dependency_order(
    starts: Iterable[Definition], uses: Callable[[Definition], list[Definition]]
) -> Iterator[Definition]:
    """Yield each definition once, after all that it uses, and refuse a cycle. Chains may be of any length."""
    done: set[Definition] = set()
    for start in starts:
        path = {} if start in done else {start: iter(uses(start))}
        while path:
            current = next(reversed(path))
            following = next((other for other in path[current] if other not in done), None)
            if following is None:
                done.add(current)
                del path[current]
                yield current
            elif following in path:
                names = [definition.name for definition in [*path, following][list(path).index(following) :]]
                cycle = " -> ".join(names if len(names) < 12 else [*names[:5], "...", *names[-5:]])
                raise following.element.error(f"it depends on itself, in the cycle {cycle}. Break the cycle.")
            else:
                path[following] = iter(uses(following))
