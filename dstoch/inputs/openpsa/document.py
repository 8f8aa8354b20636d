"""This module parses a model's XML files, and finds the definition that each name in them refers to.

Elements know their file and line. No entity is expanded and nothing is fetched.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from dstoch.core.errors import InputError, closest_name, suggest
from dstoch.inputs.text import read_text

MAX_MEGABYTES = 200
MAX_DEPTH = 100
EVENTS = ("gate", "basic-event", "house-event")
_CONTAINERS = ("define-fault-tree", "define-component", "model-data")
_DEFINITIONS = tuple(f"define-{kind}" for kind in (*EVENTS, "parameter"))
_EXTRA_ATTRIBUTES = {"define-parameter": ("unit",), "parameter": ("unit",), "event": ("type",)}
_DESCRIPTIONS = ("label", "attributes")
# Parts of the format that look like a misspelling of one that is read.
_UNSUPPORTED = [f"define-{what}" for what in ("initiating-event", "event-tree", "alignment", "extern-function", "rule")]


@dataclass(eq=False, slots=True)
class Element:
    """An element is one XML tag, with its attributes, its children and its place in a file."""

    tag: str
    attributes: dict[str, str]
    file: str
    line: int
    children: list["Element"] = field(default_factory=list)

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"

    def error(self, problem: str) -> InputError:
        """Return an error that names this element and its place."""
        name = f' name="{self.attributes["name"]}"' if "name" in self.attributes else ""
        return InputError(f"{self.place}, <{self.tag}{name}>: {problem}")

    def unsupported(self, known: tuple[str, ...], what: str) -> InputError:
        """Return the error for a tag that is not among those `known` as `what`."""
        meant = None if self.tag in _UNSUPPORTED else closest_name(self.tag, known)
        advice = f"Did you mean <{meant}>?" if meant else f"As {what}, dstoch reads: {', '.join(known)}."
        return self.error(f"this is not supported here. {advice}")

    def require(self, attribute: str) -> str:
        """Return an attribute that must be given."""
        if not (value := self.attributes.get(attribute, "").strip()):
            raise self.error(f'it needs the attribute {attribute}="...".')
        return value

    def allow(self, *attributes: str) -> None:
        """Refuse any attribute but these."""
        for name in self.attributes:
            if name not in attributes:
                raise self.error(f'the attribute "{name}" is not supported. Remove it, or check its spelling.')

    def arguments(self, minimum: int, maximum: float | None = None) -> list["Element"]:
        """Return the children, of which there must be `minimum`, or from `minimum` to `maximum`."""
        maximum = minimum if maximum is None else maximum
        if not minimum <= len(self.children) <= maximum:
            span = f"{minimum} or more" if maximum > 99 else f"{minimum} to {maximum}"
            noun = "element" if maximum == 1 else "elements"
            count = minimum if minimum == maximum else span
            raise self.error(f"it takes {count} {noun} inside, but has {len(self.children)}.")
        return self.children

    def boolean(self) -> bool:
        """Return the value of a constant that is true or false."""
        self.allow("value")
        self.arguments(0)
        if (value := self.require("value").lower()) not in ("true", "false", "1", "0"):
            raise self.error(f'its value must be "true" or "false", not "{value}".')
        return value in ("true", "1")


def read_document(path: Path) -> Element:
    """Parse a file and return its root. <label> and <attributes> elements only describe, and are left out."""
    parser, holder = expat.ParserCreate("utf-8"), Element("", {}, path.name, 0)
    open_elements, skipped_depth = [holder], 0

    def error(problem: str) -> InputError:
        return InputError(f"{path.name}, line {parser.CurrentLineNumber}: {problem}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal skipped_depth
        if skipped_depth or tag in _DESCRIPTIONS:
            skipped_depth += 1
            return
        if len(open_elements) > MAX_DEPTH:
            raise error(f"elements are nested more than {MAX_DEPTH} deep. Give the inner formula a gate of its own.")
        element = Element(tag, attributes, path.name, parser.CurrentLineNumber)
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def end(_tag: str) -> None:
        nonlocal skipped_depth
        if skipped_depth:
            skipped_depth -= 1
        else:
            open_elements.pop()

    def text(content: str) -> None:
        if not skipped_depth and content.strip():
            raise error(f'the text "{content.strip()[:40]}" has no meaning in <{open_elements[-1].tag}>. Remove it.')

    def document_type(_name: str, system: str | None, _public: str | None, declarations: int) -> None:
        if system or declarations:  # under an external one, the parser would drop unknown entities without a word
            raise error("a <!DOCTYPE> with entities or an external file is not read. Remove it.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text, document_type
    # The XML declaration is removed, as not even a blank line is allowed before it. Lines keep their numbers.
    xml = re.sub(r"\A\s*<\?xml\s[^>]*\?>", lambda found: "\n" * found[0].count("\n"), _read_xml_text(path))
    try:
        parser.Parse(xml.encode(errors="replace"), True)
    except expat.ExpatError as malformed:
        raise error(f"this is not well-formed XML ({expat.ErrorString(malformed.code)}).") from None
    if not holder.children or holder.children[0].tag != "opsa-mef":
        raise InputError(f"{path.name} is not an Open-PSA model, whose outermost element is <opsa-mef>.")
    return holder.children[0]


def _read_xml_text(path: Path) -> str:
    """Decode a file by its bytes, and use its XML declaration only to choose among code pages.

    Editors leave the declaration as it was when they save in another encoding.
    """
    text = read_text(path, max_megabytes=MAX_MEGABYTES)
    declared = re.match(r"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", text)
    if declared and not text.isascii() and not declared[1].lower().startswith("utf"):
        content = path.read_bytes()
        for encoding in ("utf-8", declared[1]) if b"\0" not in content else ():
            with suppress(UnicodeError, LookupError):
                return content.decode(encoding).lstrip("\ufeff")
    return text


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


def dependency_order(starts: list[Definition], uses: Callable[[Definition], list[Definition]]) -> Iterator[Definition]:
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
