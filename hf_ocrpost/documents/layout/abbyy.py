"""Reading and editing ABBYY FineReader XML, in which each character is an element, or else a run of them is."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import regex

from hf_ocrpost.documents.layout.base import LayoutFormat, LayoutLine, replace_line_breaks
from hf_ocrpost.documents.layout.parsing import parse_xml
from hf_ocrpost.documents.layout.tree import Node, Patch, escape
from hf_ocrpost.documents.layout.words import (
    Box,
    LayoutWord,
    bounding_box,
    format_number,
    join_words,
    minimize_edits,
    parse_numbers,
)
from hf_ocrpost.documents.markup import find_root
from hf_ocrpost.text.edits import Edit, apply_edits

_CHARACTER, _WORD = "charParams", "#word"
_EDGES = ("l", "t", "r", "b")
_WORD_STARTS = ("wordStart", "wordFirst", "wordLeftMost")
_ABBYY_MARK = re.compile(r"FineReader|<(?:\w+:)?block\s[^<>]*blockType")


class _Piece(NamedTuple):
    """A `charParams`, or a `formatting` that has none."""

    node: Node
    text: str


def is_abbyy(opening: str) -> bool:
    return find_root(opening) == "document" and bool(_ABBYY_MARK.search(opening))


class AbbyyFormat(LayoutFormat):
    page_name, paragraph_names, is_parsed_in_parts = "page", ("par",), True

    def __init__(self, text: str, *, name: str) -> None:
        self.root = parse_xml(text, name=name)
        self.lines = [line for line in map(_read_line, self.root.descendants("line")) if line.text]

    def can_apply(self, line: LayoutLine, edits: Sequence[Edit]) -> bool:
        return (text := apply_edits(line.text, edits)) == text.strip()

    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        for line, changes in edits.items():
            pieces = list(_read_pieces(line.node))
            texts, absorbed = _edit_pieces(pieces, changes)
            flags = {name: value for node, _ in pieces for name in _WORD_STARTS if (value := node.get(name))}
            was_start = is_start = True
            for index, (piece, text) in enumerate(zip(pieces, texts, strict=True)):
                if piece.node.name != _CHARACTER:
                    if text != piece.text:
                        patch.set_text(piece.node.texts(), text)
                elif not text:
                    patch.remove(piece.node)
                elif text != piece.text or index in absorbed or is_start != was_start:
                    box = self._cover([piece.node, *absorbed[index]])
                    following = self.get_box(pieces[index + 1].node) if index + 1 < len(pieces) else None
                    markup = _format_characters(piece, text, box, following, flags, is_start)
                    patch.replace(piece.node.start, piece.node.end, piece.node.indentation.join(markup))
                was_start, is_start = piece.text[-1].isspace(), text[-1].isspace() if text else is_start

    def get_box(self, word: Node) -> Box | None:
        return self._cover(word.children) if word.name == _WORD else bounding_box(parse_numbers(map(word.get, _EDGES)))

    def _cover(self, nodes: Sequence[Node]) -> Box | None:
        return bounding_box([edge for node in nodes for edge in self.get_box(node) or ()])


def _read_pieces(line: Node) -> Iterator[_Piece]:
    for run in line.named("formatting"):
        characters = run.named(_CHARACTER)
        for node in characters:
            # Programs that tidy XML empty the element of a space, and indent one that has variants.
            yield _Piece(node, node.text().strip() or " ")
        if not characters and (text := run.text()):
            yield _Piece(run, text)


def _read_line(node: Node) -> LayoutLine:
    pieces, words, gap = list(_read_pieces(node)), list[LayoutWord](), ""
    text = replace_line_breaks("".join(piece.text for piece in pieces)).strip()
    for is_space, group in groupby(pieces, lambda piece: piece.text.isspace()):
        nodes, texts = zip(*group, strict=True)
        if is_space:
            gap = "".join(texts) if words else ""
        elif nodes[0].name == _CHARACTER:
            start, end = nodes[0].start, nodes[-1].end
            word = Node(node.source, _WORD, "", node, start, start, end, end, list(nodes))
            words.append(LayoutWord(word, "".join(texts), gap))
    return LayoutLine(node, text, words if join_words(words) == text else [])


def _edit_pieces(pieces: Sequence[_Piece], edits: Sequence[Edit]) -> tuple[list[str], dict[int, list[Node]]]:
    """The new text of each piece, and by index the pieces that have become part of it, as when "rn" becomes "m"."""
    old = "".join(piece.text for piece in pieces)
    owners = [index for index, piece in enumerate(pieces) for _ in piece.text]
    new, absorbed, indent = list(old), defaultdict(list), len(old) - len(old.lstrip())
    for edit in minimize_edits(edits):
        start, end, after = edit.start + indent, edit.end + indent, edit.after
        if start < end:
            new[start:end] = [*(after[n : n + 1] for n in range(end - start - 1)), after[end - start - 1 :]]
            for position in range(start + len(after), end) if after.strip() else ():
                absorbed[owners[start + len(after) - 1]].append(pieces[owners[position]].node)
            continue
        # A letter joins a letter beside it. A whole word goes where the space is.
        is_after_space, is_before_space = old[start - 1 : start].isspace(), old[start : start + 1].isspace()
        is_word = " " in after
        if start == indent or (is_before_space if is_word else is_after_space and start < len(old)):
            new[start] = after + new[start]
        else:
            new[start - 1] += after
    texts = [""] * len(pieces)
    for owner, text in zip(owners, new, strict=True):
        texts[owner] += text
    return texts, absorbed


def _format_characters(
    piece: _Piece, text: str, box: Box | None, following: Box | None, flags: Mapping[str, str], is_start: bool
) -> Iterator[str]:
    """Characters that come from one share its box, as those of a ligature do. `flags` has a sample value of each."""
    node, characters = piece.node, regex.findall(r"\X", text)
    for number, character in enumerate(characters, 1):
        copy = Patch(node.source)
        if character != piece.text and node.content_start == node.end:
            copy.append(node, escape(character))
        elif character != piece.text:
            copy.replace(node.content_start, node.content_end, escape(character))
        if character == " " != piece.text and 1 < number == len(characters) and box and following:
            left = min(box.right, following.right)
            box = box._replace(left=left, right=max(left, box.left, following.left))
        for name, edge in zip(_EDGES, box or (), strict=False):
            copy.set_attribute(node, name, format_number(edge))
        for name, sample in flags.items():
            no, yes = ("0", "1") if sample.isdigit() else ("false", "true")
            if (is_first := is_start and character != " ") or node.attribute(name):
                copy.set_attribute(node, name, yes if is_first else no)
        is_start = character == " "
        yield copy.render(node)
