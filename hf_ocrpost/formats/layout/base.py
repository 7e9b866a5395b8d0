"""What the three formats have in common, and how each records a change: with no time, so that runs are repeatable."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from hf_ocrpost.formats.layout.tree import Node, Patch, escape, joined, quoted
from hf_ocrpost.formats.layout.words import (
    Box,
    NewWord,
    Word,
    backwards,
    close_unspaced_gaps,
    is_changed,
    line_text,
    new_box,
)
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.scripts import is_right_to_left
from hf_ocrpost.version import __version__

_SOFTWARE = "hf-ocrpost"
_FIRST_PAGE_WITH_ITEMS = "2018"


_BREAK = re.compile("[\n\r\f\v\x85\u2028\u2029]")


class Step(NamedTuple):
    activity: str
    model: str


def record_in_alto(patch: Patch, root: Node, done: Step) -> None:
    # A new Description would have to state a unit of measurement, which is not known.
    if not (description := root.child("Description")):
        return
    prefix = description.prefix

    def element(name: str, content: str, attributes: str = "") -> str:
        return f"<{prefix}{name}{attributes}>{content}</{prefix}{name}>"

    step = (
        element("processingStepDescription", f"OCR {done.activity}")
        + element("processingStepSettings", escape(f"model: {done.model}"))
        + element("processingSoftware", element("softwareName", _SOFTWARE) + element("softwareVersion", __version__))
    )
    identity = f' ID="{patch.new_id(_SOFTWARE)}"'
    if "ns-v4" in _namespace(root):
        patch.append(description, element("Processing", step, identity))
    elif earlier := description.named("OCRProcessing"):
        patch.append(earlier[-1], element("postProcessingStep", step))
    else:
        steps = element("ocrProcessingStep", "") + element("postProcessingStep", step)
        patch.append(description, element("OCRProcessing", steps, identity))


def record_in_page(patch: Patch, root: Node, done: Step) -> None:
    if not (metadata := root.child("Metadata")):
        return
    prefix = metadata.prefix
    year = re.search(r"/(\d{4})-\d\d-\d\d", _namespace(root))
    note = escape(f"OCR {done.activity}: {_summary(done.model)}")
    if year and year[1] >= _FIRST_PAGE_WITH_ITEMS:
        labels = "".join(
            f'<{prefix}Label type="{kind}" value={quoted(value)}/>'
            for kind, value in (("model", done.model), ("version", __version__))
        )
        patch.append(
            metadata,
            f'<{prefix}MetadataItem type="processingStep" name="recognition/{done.activity}" value="{_SOFTWARE}">'
            f"<{prefix}Labels>{labels}</{prefix}Labels></{prefix}MetadataItem>",
        )
    elif comments := metadata.child("Comments"):
        old = joined(comments.texts())
        if old:
            patch.insert(comments.content_end, note if old[-1].isspace() else f"; {note}")
        else:
            patch.append(comments, note)
    elif last_change := metadata.child("LastChange"):
        patch.insert(last_change.end, f"{last_change.indentation}<{prefix}Comments>{note}</{prefix}Comments>")


def record_in_hocr(patch: Patch, root: Node, done: Step) -> None:
    if head := next(root.descendants("head"), None):
        patch.append(head, f'<{head.prefix}meta name="ocr-{done.activity}" content={quoted(_summary(done.model))}/>')


def _summary(model: str) -> str:
    return f"{_SOFTWARE} {__version__}, model {model}"


def _namespace(root: Node) -> str:
    return root.get(f"xmlns:{root.prefix}".removesuffix(":"))


@dataclass(eq=False, slots=True)
class LayoutLine:
    node: Node
    text: str
    words: list[Word] = field(default_factory=list)

    def fixed_spans(self) -> Iterator[tuple[int, int]]:
        """What no edit may touch: words that must stay as they are, and a hyphen that belongs to no word."""
        if not self.words or not self.text.startswith(held := line_text(self.words)):
            return
        end = 0
        for word in self.words:
            end += len(word.gap + word.text)
            if not word.can_change:
                yield end - len(word.text), end
        if len(held) < len(self.text):
            yield len(held), len(self.text)


def on_one_line(text: str) -> str:
    return _BREAK.sub(" ", text)


def padded_like(old: str, new: str) -> str:
    """`new`, within the white space that surrounds `old`."""
    return old[: len(old) - len(old.lstrip())] + new + old[len(old.rstrip()) :] if old.strip() else new


class Format(ABC):
    """One parsed document. Its lines are in reading order, and none is blank."""

    id_attribute = "id"
    root: Node
    lines: list[LayoutLine]

    @abstractmethod
    def can_hold(self, line: LayoutLine, edits: Sequence[Edit]) -> bool: ...

    @abstractmethod
    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        """Makes edits that passed `can_hold`."""

    @abstractmethod
    def record(self, patch: Patch, done: Step) -> None: ...

    @abstractmethod
    def box_of(self, word: Node) -> Box | None: ...

    @abstractmethod
    def write_word(self, patch: Patch, words: Sequence[Word], new: NewWord, box: Box | None) -> None:
        """Turns the host's element into the new word."""

    @abstractmethod
    def separator(self, word: Node, following: Box | None) -> str:
        """The markup of a space after `word`, up to where a next word's tag can begin."""

    def in_reading_order(self, words: list[Word]) -> list[Word]:
        """Some engines store right-to-left words as they stand on the page, from the left."""
        close_unspaced_gaps(words)
        if len(words) < 2 or not is_right_to_left(line_text(words)):
            return words
        boxes = [self.box_of(word.node) for word in words]
        lefts = [box.left for box in boxes if box]
        return backwards(words) if len(lefts) == len(words) and all(a < b for a, b in pairwise(lefts)) else words

    def write_words(self, patch: Patch, words: Sequence[Word], new_words: Sequence[NewWord]) -> dict[Node, list[str]]:
        """Returns the ids of the words that were split off each element."""
        boxes = [self.box_of(word.node) for word in words] if any(new.is_reshaped for new in new_words) else []
        added: dict[Node, list[str]] = {}
        previous, before = -1, []
        for new in new_words:
            node, box = words[new.host].node, new_box(new, words, boxes)
            if new.is_copy:
                copy = Patch(patch.source)
                self.write_word(copy, words, new, box)
                if stem := node.get(self.id_attribute):
                    added.setdefault(node, []).append(patch.new_id(stem))
                    copy.set_attribute(node, self.id_attribute, added[node][-1])
                if words[new.host].is_stored_backwards:
                    before.append((node.start, copy.render(node) + self.separator(node, None)))
                else:
                    patch.insert(node.end, self.separator(node, box) + copy.render(node))
                continue
            spaced = [word for word in words[previous + 1 : new.host + 1] if word.gap]
            if new.gap and not spaced and previous >= 0:
                first = node if words[previous].is_stored_backwards else words[previous].node
                patch.insert(first.end, self.separator(first, box).rstrip() or " ")
            _remove(patch, words[previous + 1 : new.host], spaced[:-1] if new.gap else spaced)
            if is_changed(new, words):
                self.write_word(patch, words, new, box)
            previous = new.host
        _remove(patch, words[previous + 1 :], words[previous + 1 :])
        for position, markup in reversed(before):
            patch.insert(position, markup)
        return added


def protect(word: Word, *, known: Collection[str], referenced: Collection[str], id_attribute: str) -> Word:
    """Keeps a word that holds comments or unknown elements, and any element that another refers to."""
    if word.node.children:
        inner = list(word.node.descendants())
        word.can_change = not referenced or not any(node.get(id_attribute) in referenced for node in inner if node.tag)
        word.can_go = word.can_change and all(node.name in known for node in inner)
    if referenced and word.node.get(id_attribute) in referenced:
        word.can_go = False
    return word


def _remove(patch: Patch, words: Sequence[Word], gaps_before: Sequence[Word]) -> None:
    for item in [word.node for word in words] + [spacer for word in gaps_before for spacer in word.spacers]:
        patch.remove(item)
