"""Reading and editing hOCR, whether or not it is well-formed XML. Its reading order is the document order."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial

from hf_ocrpost.documents.layout import usual
from hf_ocrpost.documents.layout.base import (
    LayoutLine,
    LazyLine,
    MarkupFormat,
    ProcessingStep,
    copy_padding,
    record_in_hocr,
    replace_line_breaks,
)
from hf_ocrpost.documents.layout.parsing import parse_html
from hf_ocrpost.documents.layout.tree import COMMENT, Node, Patch, TextRun, escape, join_texts
from hf_ocrpost.documents.layout.words import (
    Box,
    LayoutWord,
    NewWord,
    bounding_box,
    format_number,
    is_evenly_spaced,
    join_words,
    parse_numbers,
)
from hf_ocrpost.documents.markup import find_root
from hf_ocrpost.text.edits import Edit, apply_edits

_HTML_ROOTS = {"html", "head", "meta", "title", "body", "div", "p", "span"}
_HOCR_MARK = re.compile(
    r"""\sclass\s*=\s*["']?(?:[\w-]+ +){0,8}ocrx?_[a-z]|\sname\s*=\s*["']?ocr-(?:system|capabilities)""", re.IGNORECASE
)
_WORD, _CHARACTER, _LINE, _AREA = "word", "character", "line", "area"
_ROLES = {"ocrx_word": _WORD, "ocr_word": _WORD, "ocr_line": _LINE, "ocrx_line": _LINE}
_ROLES |= dict.fromkeys(("ocrx_cinfo", "ocr_cinfo", "ocr_glyph", "ocr_glyphs", "ocr_symbol"), _CHARACTER)
_ROLES |= dict.fromkeys(("ocr_dropcap", "ocr_math", "ocr_chem", "ocr_xword"), "")
_NOT_TEXT = {"del", "head", "script", "style", COMMENT}
# Tesseract lists the characters that it considered under these ids.
_CHOICES = ("lstm_choices", "timestep", "choice", "symbol")
_SPACES = re.compile("[ \t]+")
_BBOX = re.compile(r"(?<!\w)bbox((?:\s+-?[\d.]+){4})")
# Older kraken separates properties with commas.
_NAMES_PER_CHARACTER = re.compile("x_bboxes|x_confs|cuts|nlp")
_PER_CHARACTER = re.compile(rf"(?:^|[;,])\s*(?:{_NAMES_PER_CHARACTER.pattern})(?:\s+[-\d][-+\d.e]*(?:,[-\d]+)*)*")
_OUTLINE = re.compile(r"(?:^|[;,])\s*poly(?:\s+-?[\d.]+)*")


def is_hocr(opening: str) -> bool:
    return find_root(opening) in _HTML_ROOTS and bool(_HOCR_MARK.search(opening))


class HocrFormat(MarkupFormat):
    is_parsed_in_parts = True

    def __init__(self, text: str, *, name: str, is_continued: bool = False) -> None:
        self._roles: dict[Node, str] = {}
        lowered = text.encode("ascii", "replace").lower()
        self._lacks_end_tags = lowered.count(b"<span") > lowered.count(b"</span")
        self.root = parse_html(
            text, name=name, find_ended=self._find_ended, defers=not self._lacks_end_tags, is_continued=is_continued
        )
        self._plain: dict[LayoutLine, list[TextRun]] = {}
        self.lines = list(self._read_lines(self.root))
        parsed = [line for line in self.lines if not isinstance(line, LazyLine)]
        # Without white space between any two words, as in minified HTML, the elements alone separate them.
        is_spaced = any(isinstance(line, LazyLine) and " " in line.text for line in self.lines)
        if not is_spaced and not any(word.gap for line in parsed for word in line.words):
            for line in parsed:
                for word in line.words[1:]:
                    word.gap = " "
        for line in parsed:
            line.words = self.order_words(line.words)
            line.text = join_words(line.words) or line.text

    def can_apply(self, line: LayoutLine, edits: Sequence[Edit]) -> bool:
        text = apply_edits(line.text, edits)
        if text != _collapse_spaces(text):
            return False
        return not line.words or is_evenly_spaced(line.regroup(edits), text)

    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        for line, changes in edits.items():
            if line.words:
                self.write_words(patch, line, line.regroup(changes))
                for child in line.node.children:
                    if self._get_role(child) == _CHARACTER and not self._is_text(child):
                        patch.remove(child)
            else:
                self._write_text(patch, line.node, self._plain[line], apply_edits(line.text, changes))
        for node in dict.fromkeys(line.node for line in edits):
            _write_title(patch, node, None)

    def record(self, patch: Patch, step: ProcessingStep) -> None:
        record_in_hocr(patch, self.root, step)

    def get_box(self, word: Node) -> Box | None:
        found = _BBOX.search(word.get("title"))
        return bounding_box(parse_numbers(found[1].split())) if found else None

    def is_page(self, node: Node) -> bool:
        return node.name in ("div", "body", "section") and "ocr_page" in node.get("class").split()

    def is_paragraph(self, node: Node) -> bool:
        return not {"ocr_par", "ocr_carea", "ocrx_block"}.isdisjoint(node.get("class").split())

    def write_word(self, patch: Patch, words: Sequence[LayoutWord], new: NewWord, box: Box | None) -> None:
        node = words[new.host].node
        self._write_text(patch, node, self._collect_texts(node), new.text)
        _write_title(patch, node, box)
        for inner in node.descendants():
            if (inner.name == "del" and new.is_reshaped) or (inner.name == COMMENT and new.is_copy):
                patch.remove(inner)
            elif new.is_copy and inner.tag:
                patch.remove_attribute(inner, "id")

    def separator(self, word: Node, following: Box | None) -> str:
        return word.indentation or " "

    def _get_role(self, node: Node) -> str:
        if (role := self._roles.get(node)) is None:
            role = self._roles[node] = _find_role(node.get("class")) if node.tag else ""
        return role

    def _find_ended(self, new: Node, unclosed: Sequence[Node]) -> Node | None:
        if self._lacks_end_tags or new.name in ("body", "p"):
            return next((node for node in unclosed if self._implies_end(new, node)), None)
        return None

    def _implies_end(self, new: Node, unclosed: Node) -> bool:
        """Whether the start of `new` implies the missing end tag of `unclosed`."""
        if new.name in ("body", "p"):
            return unclosed.name == ("head" if new.name == "body" else "p")
        if self._get_role(unclosed) == _WORD:
            return self._get_role(new) == _LINE or (
                self._get_role(new) == _WORD and new.get("class") == unclosed.get("class")
            )
        return self._get_role(unclosed) == _LINE and new.get("class") == unclosed.get("class")

    def _read_lines(self, node: Node) -> Iterator[LayoutLine]:
        """A line is a run of an hOCR element's content with no nested line, area or `br`."""
        if text := usual.read_hocr_line(node):
            yield LazyLine(node, text, partial(self._read_words, node))
            return
        items: list[Node | TextRun] = []
        dividers: list[int] = []
        self._collect_items(node, items, dividers)
        start = 0
        for stop in (*dividers, len(items)):
            if start < stop and (line := self._read_line(node, items[start:stop])):
                yield line
            if stop < len(items) and isinstance(divider := items[stop], Node):
                yield from self._read_lines(divider)
            start = stop + 1

    def _read_words(self, node: Node) -> Sequence[LayoutWord]:
        return line.words if (line := self._read_line(node, list(node.content()))) else ()

    def _collect_items(self, node: Node, items: list[Node | TextRun], dividers: list[int]) -> None:
        """Adds text, words, lines, areas and breaks, descending into any other element. The last three divide lines."""
        for item in node.content():
            if isinstance(item, TextRun) or (role := self._get_role(item)) == _WORD:
                items.append(item)
            elif role in (_LINE, _AREA) or item.name == "br":
                dividers.append(len(items))
                items.append(item)
            elif self._is_text(item):
                self._collect_items(item, items, dividers)

    def _is_text(self, node: Node) -> bool:
        if self._get_role(node) == _CHARACTER:
            return node.content_end > node.content_start and not node.get("id").startswith(_CHOICES)
        return node.name not in _NOT_TEXT

    def _read_line(self, node: Node, items: list[Node | TextRun]) -> LayoutLine | None:
        """The text of a line with words is set later, once the spaces between them are known."""
        if all(isinstance(item, TextRun) for item in items):
            texts = [item for item in items if isinstance(item, TextRun)]
            if (raw := join_texts(texts)).isspace() or not (raw and self._get_role(node)):
                return None
            self._plain[line := LayoutLine(node, _collapse_spaces(raw))] = texts
            return line
        words: list[LayoutWord] = []
        spacers: list[Node | TextRun] = []
        is_spaced = False
        for item in items:
            if isinstance(item, TextRun):
                raw = item.value
            else:
                raw = join_texts(self._collect_texts(item)) if item.children else item.text()
            if not raw or raw.isspace():
                spacers.append(item)
                is_spaced = is_spaced or bool(raw)
                continue
            text, gap = _collapse_spaces(raw), " " if words and (is_spaced or raw[0].isspace()) else ""
            if isinstance(item, TextRun):
                # Text between the words has no element to change or to copy.
                words.append(LayoutWord(node, text, gap, spacers, can_remove=False, can_change=False))
            else:
                can_remove = not (item.children and any(item.descendants(COMMENT)))
                words.append(LayoutWord(item, text, gap, spacers if words else (), can_remove))
            spacers, is_spaced = [], raw[-1].isspace()
        return LayoutLine(node, "", words) if words else None

    def _collect_texts(self, word: Node) -> list[TextRun]:
        texts: list[TextRun] = []
        for item in word.content():
            if isinstance(item, TextRun):
                texts.append(item)
            elif self._is_text(item):
                texts += self._collect_texts(item)
        # Between the elements of a word's characters, white space is only indentation.
        has_characters = any(self._get_role(child) == _CHARACTER for child in word.children)
        return [text for text in texts if text.value.strip()] if has_characters else texts

    def _write_text(self, patch: Patch, node: Node, texts: list[TextRun], value: str) -> None:
        characters = [inner for inner in node.descendants() if self._get_role(inner) == _CHARACTER]
        if self._get_role(node) != _WORD:
            characters = [inner for inner in characters if _adjoins(inner, texts)]
        for character in characters:
            patch.remove(character)
        outside = [text for text in texts if not any(c.start <= text.start < c.end for c in characters)]
        if outside:
            patch.set_text(outside, copy_padding(join_texts(texts), value))
        else:
            patch.insert(characters[0].start, escape(value))


@lru_cache(maxsize=256)
def _find_role(classes: str) -> str:
    return next((_ROLES.get(name, _AREA) for name in classes.split() if name.startswith("ocr")), "")


def _adjoins(node: Node, texts: list[TextRun]) -> bool:
    return texts[0].start <= node.end and node.start <= texts[-1].end


def _collapse_spaces(text: str) -> str:
    is_plain = text.isprintable() and "  " not in text
    return (text if is_plain else _SPACES.sub(" ", replace_line_breaks(text))).strip()


def _write_title(patch: Patch, node: Node, box: Box | None) -> None:
    old = node.get("title") if node.tag else ""
    title = _PER_CHARACTER.sub("", old) if _NAMES_PER_CHARACTER.search(old) else old
    if box:
        title = _BBOX.sub("bbox " + " ".join(map(format_number, box)), _OUTLINE.sub("", title), count=1)
    if title != old:
        patch.set_attribute(node, "title", title.lstrip(";, "))
