"""Changes to a document, kept as replacements of stretches of its source."""

import re
from collections.abc import Iterator
from itertools import count

from hf_ocrpost.formats.layout.tree import ESCAPE, Node, Source, Text, joined
from hf_ocrpost.text.alignment import edits_between

_ID = re.compile(r"""[iI][dD]\s*=\s*["']?([^\s"'<>]+)""")
_IN_TEXT = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"}
_ESCAPES = {
    "": str.maketrans(_IN_TEXT),
    '"': str.maketrans(_IN_TEXT | {'"': "&quot;"}),
    "'": str.maketrans(_IN_TEXT | {"'": "&#39;"}),
}


def escape(text: str, quote: str = "") -> str:
    return text.translate(_ESCAPES[quote])


def quoted(value: str) -> str:
    return '"' + escape(value, '"') + '"'


class Patch:
    def __init__(self, source: Source) -> None:
        self.source = source
        self._splices: list[tuple[int, int, str]] = []
        self._ids: set[str] = set()

    def replace(self, start: int, end: int, markup: str) -> None:
        self._splices.append((start, end, markup))

    def insert(self, position: int, markup: str) -> None:
        self.replace(position, position, markup)

    def remove(self, item: Node | Text) -> None:
        """In XML the indentation goes too. In HTML it would be a space in the text."""
        indentation = item.indentation if isinstance(item, Node) and not self.source.is_html else ""
        self.replace(item.start - len(indentation), item.end, "")

    def append(self, parent: Node, markup: str) -> None:
        """Adds to the end of an element, on a line of its own if the last child is."""
        if parent.children:
            self.insert(parent.children[-1].end, parent.children[-1].indentation + markup)
        elif self.source.text.endswith("/>", parent.start, parent.content_start):
            self.replace(parent.end - len("/>"), parent.end, f">{markup}</{parent.tag}>")
        else:
            self.insert(parent.content_end, markup)

    def set_attribute(self, node: Node, name: str, value: str) -> None:
        attribute = node.attribute(name)
        if attribute is None:
            opening = self.source.text[node.start : node.content_start - 1].removesuffix("/").rstrip()
            self.insert(node.start + len(opening), f" {name}={quoted(value)}")
        elif attribute.quote:
            self.set_text([attribute.text], value, quote=attribute.quote)
        else:
            self.replace(attribute.text.start, attribute.text.end, quoted(value))

    def remove_attribute(self, node: Node, name: str) -> None:
        if attribute := node.attribute(name):
            self.replace(attribute.start, attribute.end, "")

    def set_text(self, texts: list[Text], value: str, *, quote: str = "") -> None:
        """Makes `texts` read as `value`. Characters that stay keep their spelling, and their side of any tag."""
        characters = [list(text.value) for text in texts]
        places = [(index, offset) for index, run in enumerate(characters) for offset in range(len(run))]
        changes: list[dict[int, str]] = [{} for _ in texts]
        if not places:
            return self.replace(texts[0].start, texts[0].end, escape(value, quote))
        for edit in edits_between(joined(texts), value):
            for index, offset in places[edit.start : edit.end]:
                changes[index][offset] = ""
            # An insertion joins the character before it, or at the very start the one after it.
            is_insertion = edit.start == edit.end
            index, offset = places[max(0, edit.start - is_insertion)]
            kept = changes[index].get(offset, characters[index][offset])
            changes[index][offset] = kept + edit.after if edit.start else edit.after + kept
        for text, old, changed in zip(texts, characters, changes, strict=True):
            if changed:
                spellings = _spellings(text, quote)
                new = [escape(changed[i], quote) if i in changed else spellings[i] for i in range(len(old))]
                self.replace(text.start, text.end, "".join(new))

    def new_id(self, stem: str) -> str:
        if not self._ids:
            self._ids.update(_ID.findall(self.source.text), [""])
        name = next(name for number in count(1) if (name := f"{stem}_{number}") not in self._ids)
        self._ids.add(name)
        return name

    def render(self, node: Node | None = None) -> str:
        """The changed document, or one element of it. Changes within something removed are void."""
        position, end = (node.start, node.end) if node else (0, len(self.source.text))
        pieces = []
        for start, stop, markup in sorted(self._splices, key=lambda s: (s[0], s[1] > s[0], -s[1])):
            if start >= position:
                pieces += [self.source.text[position:start], markup]
                position = stop
        return "".join([*pieces, self.source.text[position:end]])


def _spellings(text: Text, quote: str) -> list[str]:
    """How each character is written. A bare "&", "<" or ">" is escaped, lest a change beside it make it markup."""
    units = list(_units(text.raw))
    if text.is_cdata or len(units) != len(text.value):
        return [escape(character, quote) for character in text.value]
    return [escape(unit) if unit in ("&", "<", ">") else unit for unit in units]


def _units(raw: str) -> Iterator[str]:
    position = 0
    for found in ESCAPE.finditer(raw):
        yield from raw[position : found.start()]
        yield found[0]
        position = found.end()
    yield from raw[position:]
