"""hOCR, whether or not it is well-formed XML. Its reading order is the order of the document."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

from hf_ocrpost.formats.layout.base import Format, LayoutLine, Step, on_one_line, padded_like, record_in_hocr
from hf_ocrpost.formats.layout.parsing import parse_html
from hf_ocrpost.formats.layout.tree import COMMENT, Node, Patch, Text, escape, joined
from hf_ocrpost.formats.layout.words import (
    Box,
    NewWord,
    Word,
    around,
    is_evenly_spaced,
    line_text,
    numbers,
    regroup,
    written,
)
from hf_ocrpost.text.edits import Edit, apply_edits

_WORD, _CHARACTER, _LINE, _AREA = "word", "character", "line", "area"
_ROLES = {"ocrx_word": _WORD, "ocr_word": _WORD, "ocr_line": _LINE, "ocrx_line": _LINE}
_ROLES |= dict.fromkeys(("ocrx_cinfo", "ocr_cinfo", "ocr_glyph", "ocr_glyphs", "ocr_symbol"), _CHARACTER)
_ROLES |= dict.fromkeys(("ocr_dropcap", "ocr_math", "ocr_chem", "ocr_xword"), "")
_NOT_TEXT = {"del", "head", "script", "style", COMMENT}
# Tesseract lists the characters that it considered under these ids.
_CHOICES = ("lstm_choices", "timestep", "choice", "symbol")
_SPAN_START, _SPAN_END = re.compile("<span", re.IGNORECASE), re.compile("</span", re.IGNORECASE)
_SPACES = re.compile("[ \t]+")
_BBOX = re.compile(r"(?<!\w)bbox((?:\s+-?[\d.]+){4})")
# Older kraken separates properties with commas.
_PER_CHARACTER = re.compile(r"(?:^|[;,])\s*(?:x_bboxes|x_confs|cuts|nlp)(?:\s+[-\d][-+\d.e]*(?:,[-\d]+)*)*")
_OUTLINE = re.compile(r"(?:^|[;,])\s*poly(?:\s+-?[\d.]+)*")


class Hocr(Format):
    def __init__(self, text: str, *, name: str) -> None:
        self._roles: dict[Node, str] = {}
        self._lacks_end_tags = len(_SPAN_START.findall(text)) > len(_SPAN_END.findall(text))
        self.root = parse_html(text, name=name, ends=self._ends)
        self._plain: dict[LayoutLine, list[Text]] = {}
        self.lines = list(self._read_lines(self.root))
        # Without white space between any two words, as in minified HTML, the elements alone separate them.
        if not any(word.gap for line in self.lines for word in line.words):
            for line in self.lines:
                for word in line.words[1:]:
                    word.gap = " "
        for line in self.lines:
            line.words = self.in_reading_order(line.words)
            line.text = line_text(line.words) or line.text

    def can_hold(self, line: LayoutLine, edits: Sequence[Edit]) -> bool:
        text = apply_edits(line.text, edits)
        if text != _collapsed(text):
            return False
        return not line.words or is_evenly_spaced(regroup(line.words, edits) or [], text)

    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        for line, changes in edits.items():
            if line.words:
                self.write_words(patch, line.words, regroup(line.words, changes) or [])
                for child in line.node.children:
                    if self._role(child) == _CHARACTER and not self._is_text(child):
                        patch.remove(child)
            else:
                self._write_text(patch, line.node, self._plain[line], apply_edits(line.text, changes))
        for node in dict.fromkeys(line.node for line in edits):
            _write_title(patch, node, None)

    def record(self, patch: Patch, done: Step) -> None:
        record_in_hocr(patch, self.root, done)

    def box_of(self, word: Node) -> Box | None:
        found = _BBOX.search(word.get("title"))
        return around(numbers(found[1].split())) if found else None

    def write_word(self, patch: Patch, words: Sequence[Word], new: NewWord, box: Box | None) -> None:
        node = words[new.host].node
        self._write_text(patch, node, self._texts(node), new.text)
        _write_title(patch, node, box)
        for inner in node.descendants():
            if (inner.name == "del" and new.is_reshaped) or (inner.name == COMMENT and new.is_copy):
                patch.remove(inner)
            elif new.is_copy and inner.tag:
                patch.remove_attribute(inner, "id")

    def separator(self, word: Node, following: Box | None) -> str:
        return word.indentation or " "

    def _role(self, node: Node) -> str:
        if node not in self._roles:
            classes = [name for name in node.get("class").split() if name.startswith("ocr")] if node.tag else []
            self._roles[node] = _ROLES.get(classes[0], _AREA) if classes else ""
        return self._roles[node]

    def _ends(self, new: Node, unclosed: Node) -> bool:
        if new.name in ("body", "p"):
            return unclosed.name == ("head" if new.name == "body" else "p")
        if not self._lacks_end_tags:
            return False
        if self._role(unclosed) == _WORD:
            return self._role(new) == _LINE or (self._role(new) == _WORD and new.get("class") == unclosed.get("class"))
        return self._role(unclosed) == _LINE and new.get("class") == unclosed.get("class")

    def _read_lines(self, node: Node) -> Iterator[LayoutLine]:
        """A line is a stretch of an hOCR element that holds no further line or area, and no `br`."""
        for is_divider, group in groupby(self._items(node), key=self._is_divider):
            items = list(group)
            if is_divider:
                yield from (line for item in items if isinstance(item, Node) for line in self._read_lines(item))
            elif self._role(node) or any(isinstance(item, Node) for item in items):
                line = self._read_line(node, items)
                if line.text:
                    yield line

    def _is_divider(self, item: Node | Text) -> bool:
        return isinstance(item, Node) and self._role(item) != _WORD

    def _items(self, node: Node) -> Iterator[Node | Text]:
        """Text, words, lines, areas and breaks, looking through whatever else wraps them."""
        for item in node.content():
            if isinstance(item, Text) or item.name == "br" or self._role(item) in (_WORD, _LINE, _AREA):
                yield item
            elif self._is_text(item):
                yield from self._items(item)

    def _is_text(self, node: Node) -> bool:
        if self._role(node) == _CHARACTER:
            return node.content_end > node.content_start and not node.get("id").startswith(_CHOICES)
        return node.name not in _NOT_TEXT

    def _read_line(self, node: Node, items: list[Node | Text]) -> LayoutLine:
        if all(isinstance(item, Text) for item in items):
            texts = [item for item in items if isinstance(item, Text)]
            line = LayoutLine(node, _collapsed(joined(texts)))
            self._plain[line] = texts
            return line
        words: list[Word] = []
        spacers: list[Node | Text] = []
        is_spaced = False
        for item in items:
            raw = item.value if isinstance(item, Text) else joined(self._texts(item))
            if not (text := _collapsed(raw)):
                spacers.append(item)
                is_spaced = is_spaced or bool(raw)
                continue
            gap = " " if words and (is_spaced or raw[0].isspace()) else ""
            if isinstance(item, Text):
                # Text between the words has no element to change or to copy.
                words.append(Word(node, text, gap, spacers, can_go=False, can_change=False))
            else:
                can_go = not any(item.descendants(COMMENT))
                words.append(Word(item, text, gap, spacers if words else [], can_go=can_go))
            spacers, is_spaced = [], raw[-1].isspace()
        return LayoutLine(node, line_text(words), words)

    def _texts(self, word: Node) -> list[Text]:
        texts: list[Text] = []
        for item in word.content():
            if isinstance(item, Text):
                texts.append(item)
            elif self._is_text(item):
                texts += self._texts(item)
        # Between the elements of a word's characters, white space is only indentation.
        has_characters = any(self._role(child) == _CHARACTER for child in word.children)
        return [text for text in texts if text.value.strip()] if has_characters else texts

    def _write_text(self, patch: Patch, node: Node, texts: list[Text], value: str) -> None:
        characters = [inner for inner in node.descendants() if self._role(inner) == _CHARACTER]
        if self._role(node) != _WORD:
            characters = [inner for inner in characters if _adjoins(inner, texts)]
        for character in characters:
            patch.remove(character)
        outside = [text for text in texts if not any(c.start <= text.start < c.end for c in characters)]
        if outside:
            patch.set_text(outside, padded_like(joined(texts), value))
        else:
            patch.insert(characters[0].start, escape(value))


def _adjoins(node: Node, texts: list[Text]) -> bool:
    return texts[0].start <= node.end and node.start <= texts[-1].end


def _collapsed(text: str) -> str:
    return _SPACES.sub(" ", on_one_line(text)).strip()


def _write_title(patch: Patch, node: Node, box: Box | None) -> None:
    old = node.get("title") if node.tag else ""
    title = _PER_CHARACTER.sub("", old)
    if box:
        title = _BBOX.sub("bbox " + " ".join(map(written, box)), _OUTLINE.sub("", title), count=1)
    if title != old:
        patch.set_attribute(node, "title", title.lstrip(";, "))
