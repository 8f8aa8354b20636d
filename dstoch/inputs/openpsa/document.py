"""XML as elements that know their file and line. No entity is expanded and nothing is fetched."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from dstoch.core.errors import InputError, closest_name
from dstoch.inputs.text import read_text

MAX_MEGABYTES = 200
MAX_DEPTH = 100
_DESCRIPTIONS = ("label", "attributes")
# Parts of the format that look like a misspelling of one that is read.
_UNSUPPORTED = [f"define-{what}" for what in ("initiating-event", "event-tree", "alignment", "extern-function", "rule")]


@dataclass(eq=False, slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    file: str
    line: int
    children: list["Element"] = field(default_factory=list)

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"

    def error(self, problem: str) -> InputError:
        name = f' name="{self.attributes["name"]}"' if "name" in self.attributes else ""
        return InputError(f"{self.place}, <{self.tag}{name}>: {problem}")

    def unsupported(self, known: tuple[str, ...], what: str) -> InputError:
        meant = None if self.tag in _UNSUPPORTED else closest_name(self.tag, known)
        advice = f"Did you mean <{meant}>?" if meant else f"As {what}, dstoch reads: {', '.join(known)}."
        return self.error(f"this is not supported here. {advice}")

    def require(self, attribute: str) -> str:
        if not (value := self.attributes.get(attribute, "").strip()):
            raise self.error(f'it needs the attribute {attribute}="...".')
        return value

    def allow(self, *attributes: str) -> None:
        for name in self.attributes:
            if name not in attributes:
                raise self.error(f'the attribute "{name}" is not supported. Remove it, or check its spelling.')

    def arguments(self, least: int, most: float | None = None) -> list["Element"]:
        most = least if most is None else most
        if not least <= len(self.children) <= most:
            wanted = f"{least}" if least == most else f"{least} or more" if most > 99 else f"{least} to {most}"
            raise self.error(f"it takes {wanted} element{'s' * (most != 1)} inside, but has {len(self.children)}.")
        return self.children

    def boolean(self) -> bool:
        self.allow("value")
        self.arguments(0)
        if (value := self.require("value").lower()) not in ("true", "false", "1", "0"):
            raise self.error(f'its value must be "true" or "false", not "{value}".')
        return value in ("true", "1")


def read_document(path: Path) -> Element:
    """Return the root, without labels and attributes, which only describe."""
    parser, holder = expat.ParserCreate("utf-8"), Element("", {}, path.name, 0)
    open_elements, describing = [holder], 0

    def fault(problem: str) -> InputError:
        return InputError(f"{path.name}, line {parser.CurrentLineNumber}: {problem}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal describing
        if describing or tag in _DESCRIPTIONS:
            describing += 1
            return
        if len(open_elements) > MAX_DEPTH:
            raise fault(f"elements are nested more than {MAX_DEPTH} deep. Give the inner formula a gate of its own.")
        element = Element(tag, attributes, path.name, parser.CurrentLineNumber)
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def end(_tag: str) -> None:
        nonlocal describing
        if describing:
            describing -= 1
        else:
            open_elements.pop()

    def text(content: str) -> None:
        if not describing and content.strip():
            raise fault(f'the text "{content.strip()[:40]}" has no meaning in <{open_elements[-1].tag}>. Remove it.')

    def document_type(_name: str, system: str | None, _public: str | None, declarations: int) -> None:
        if system or declarations:  # under an external one, the parser would drop unknown entities without a word
            raise fault("a <!DOCTYPE> with entities or an external file is not read. Remove it.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text, document_type
    try:
        parser.Parse(_without_declaration(_read_xml_text(path)).encode(errors="replace"), True)
    except expat.ExpatError as error:
        problem = expat.ErrorString(error.code)
        raise InputError(f"{path.name}, line {error.lineno}: this is not well-formed XML ({problem}).") from None
    if not holder.children or holder.children[0].tag != "opsa-mef":
        raise InputError(f"{path.name} is not an Open-PSA model, whose outermost element is <opsa-mef>.")
    return holder.children[0]


def _read_xml_text(path: Path) -> str:
    """Trust the bytes over the declaration, which editors leave as it was. It only settles which code page is meant."""
    text = read_text(path, max_megabytes=MAX_MEGABYTES)
    declared = re.match(r"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", text)
    if declared and not text.isascii() and not declared[1].lower().startswith("utf"):
        content = path.read_bytes()
        for encoding in ("utf-8", declared[1]) if b"\0" not in content else ():
            try:
                return content.decode(encoding).lstrip("\ufeff")
            except (UnicodeError, LookupError):
                continue
    return text


def _without_declaration(text: str) -> str:
    """XML allows nothing before it, not even a blank line. The lines keep their numbers."""
    return re.sub(r"\A\s*<\?xml\s[^>]*\?>", lambda found: "\n" * found[0].count("\n"), text)
