"""What the three formats have in common."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from hf_ocrpost.formats.layout.boxes import Box
from hf_ocrpost.formats.layout.patch import Patch
from hf_ocrpost.formats.layout.provenance import Step
from hf_ocrpost.formats.layout.tree import Node
from hf_ocrpost.formats.layout.words import NewWord, Word, is_changed, new_box
from hf_ocrpost.text.edits import Edit

_BREAK = re.compile("[\n\r\f\v\x85\u2028\u2029]")


@dataclass(eq=False, slots=True)
class Line:
    node: Node
    text: str
    words: list[Word] = field(default_factory=list)


def on_one_line(text: str) -> str:
    return _BREAK.sub(" ", text)


def padded_like(old: str, new: str) -> str:
    """`new`, within the white space that surrounds `old`."""
    return old[: len(old) - len(old.lstrip())] + new + old[len(old.rstrip()) :] if old.strip() else new


class Format(ABC):
    """One parsed document. Its lines are in reading order, and none is blank."""

    id_attribute = "id"
    root: Node
    lines: list[Line]

    @abstractmethod
    def can_hold(self, line: Line, edits: Sequence[Edit]) -> bool: ...

    @abstractmethod
    def write(self, patch: Patch, edits: Mapping[Line, Sequence[Edit]]) -> None:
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

    def write_words(self, patch: Patch, words: Sequence[Word], new_words: Sequence[NewWord]) -> dict[Node, list[str]]:
        """Returns the ids of the words that were split off each element."""
        boxes = [self.box_of(word.node) for word in words] if any(new.is_reshaped for new in new_words) else []
        added: dict[Node, list[str]] = {}
        previous = -1
        for new in new_words:
            node, box = words[new.host].node, new_box(new, words, boxes)
            if new.is_copy:
                copy = Patch(patch.source)
                self.write_word(copy, words, new, box)
                if stem := node.get(self.id_attribute):
                    added.setdefault(node, []).append(patch.new_id(stem))
                    copy.set_attribute(node, self.id_attribute, added[node][-1])
                patch.insert(node.end, self.separator(node, box) + copy.render(node))
                continue
            spaced = [word for word in words[previous + 1 : new.host + 1] if word.gap]
            if new.gap and not spaced and previous >= 0:
                patch.insert(words[previous].node.end, self.separator(words[previous].node, box).rstrip() or " ")
            _remove(patch, words[previous + 1 : new.host], spaced[:-1] if new.gap else spaced)
            if is_changed(new, words):
                self.write_word(patch, words, new, box)
            previous = new.host
        _remove(patch, words[previous + 1 :], words[previous + 1 :])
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
