"""The base classes of the layout formats, and how each records a processing step.

Steps have no timestamp, so that the output is reproducible.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from hf_ocrpost.documents.layout.boxes import compute_new_boxes
from hf_ocrpost.documents.layout.tree import Node, Patch, escape, join_texts, quote_attribute
from hf_ocrpost.documents.layout.words import (
    Box,
    LayoutWord,
    NewWord,
    close_unspaced_gaps,
    is_changed,
    join_words,
    regroup,
    reverse_words,
)
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.scripts import is_right_to_left
from hf_ocrpost.version import __version__

_SOFTWARE = "hf-ocrpost"
_FIRST_PAGE_VERSION_WITH_ITEMS = "2018"

# Scripts that run from right to left, and those without spaces, lie outside these ranges.
_MAY_NEED_ORDERING = re.compile("[^\0-\u058f\u1e00-\u200e\u2010-\u2fff]")
_BREAK = re.compile("[\n\r\f\v\x85\u2028\u2029]")


class ProcessingStep(NamedTuple):
    """What to record in a document's metadata: the kind of processing, and the model that did it."""

    activity: str
    model: str


@dataclass(eq=False, slots=True)
class LayoutLine:
    node: Node
    text: str
    words: Sequence[LayoutWord] = ()
    _regrouped: tuple[Sequence[Edit], list[NewWord] | None] | None = None

    def regroup(self, edits: Sequence[Edit]) -> list[NewWord]:
        """Its words after these edits to them, or none if they cannot be made. The last answer is kept for writing."""
        if self._regrouped is None or self._regrouped[0] != edits:
            self._regrouped = list(edits), regroup(self.words, edits)
        return self._regrouped[1] or []

    def forget_edits(self) -> None:
        self._regrouped = None

    def fixed_spans(self) -> Iterator[tuple[int, int]]:
        """The spans that no edit may touch: protected words, and a hyphen that belongs to no word."""
        if not self.words or not self.text.startswith(words_text := join_words(self.words)):
            return
        end = 0
        for word in self.words:
            end += len(word.gap + word.text)
            if word.is_fixed:
                yield end - len(word.text), end
        if len(words_text) < len(self.text):
            yield len(words_text), len(self.text)


class LazyLine(LayoutLine):
    """Its text is known without its words, which are read only if they are needed, as when it is edited."""

    __slots__ = ("_read_words", "_words")

    def __init__(self, node: Node, text: str, read_words: Callable[[], Sequence[LayoutWord]]) -> None:
        self.node, self.text, self._regrouped, self._read_words = node, text, None, read_words
        self._words: Sequence[LayoutWord] | None = None

    @property
    def words(self) -> Sequence[LayoutWord]:  # type: ignore[override]
        if self._words is None:
            self._words = self._read_words()
        return self._words


class LayoutFormat(ABC):
    """One parsed document. Its lines are in reading order, and none is blank.

    Attributes:
        page_name, paragraph_names: The elements that are pages, and those that are paragraphs or blocks of text.
        is_parsed_in_parts: Whether a large document can be read a few pages at a time, as a `Book`.
    """

    id_attribute = "id"
    page_name = "Page"
    paragraph_names: Sequence[str] = ("TextBlock", "TextRegion", "TableCell")
    is_parsed_in_parts = False
    root: Node
    lines: Sequence[LayoutLine]
    # The ids that the document itself refers to.
    referenced: Collection[str] = ()

    @abstractmethod
    def can_apply(self, line: LayoutLine, edits: Sequence[Edit]) -> bool:
        """Whether the format can represent the line after these edits."""

    @abstractmethod
    def write(self, patch: Patch, edits: Mapping[LayoutLine, Sequence[Edit]]) -> None:
        """Applies edits that passed `can_apply`."""

    def yield_to_person(self, line: LayoutLine) -> None:  # noqa: B027
        """Lifts the rules for this line that only keep a model from overruling the file."""

    def record(self, patch: Patch, step: ProcessingStep) -> None:  # noqa: B027
        """Notes the step in the document, if the format has a place for it."""

    @abstractmethod
    def get_box(self, word: Node) -> Box | None: ...

    @staticmethod
    def continues_page(markup: str) -> bool:
        """Whether the page with this markup must be in one part with the page before it."""
        return False

    @staticmethod
    def survey(parts: Iterable[str]) -> dict[str, Any] | None:
        """What each part must be told about the whole book, as arguments. None if it has to be parsed whole."""
        return {}

    def release(self) -> None:
        """Ends its use. Its many objects are then freed at once, which is quicker than collecting their cycles."""
        self.root.dismantle()
        vars(self).clear()

    def is_page(self, node: Node) -> bool:
        return node.name == self.page_name

    def is_paragraph(self, node: Node) -> bool:
        return node.name in self.paragraph_names

    def group_lines(self) -> Iterator[tuple[int, object]]:
        """For each line, the number of its page, and something that the other lines of its paragraph have too."""
        pages = {node: number for number, node in enumerate(self.list_pages(), 1)}
        for line in self.lines:
            nodes = [node for node in (line.node, *line.node.ancestors()) if node.tag]
            yield (
                next((pages[node] for node in nodes if node in pages), 1),
                next(filter(self.is_paragraph, nodes), None),
            )

    def list_pages(self) -> list[Node]:
        return list(filter(self.is_page, self.root.descendants()))

    def get_whole_word(self, line: LayoutLine) -> str:
        """If the line ends in half a word, and the format gives the whole."""
        return ""

    def place_words(self, line: LayoutLine, new_words: Sequence[NewWord]) -> list[Box | None]:
        """The box of each new word, or None where it does not change."""
        if not any(new.is_reshaped for new in new_words):
            return [None] * len(new_words)
        return compute_new_boxes(new_words, line.words, line.node, self.get_box)

    def order_words(self, words: Sequence[LayoutWord]) -> Sequence[LayoutWord]:
        """Reverses right-to-left words that an engine stored in visual order, from the left."""
        if not may_need_ordering("".join([word.text for word in words])):
            return words
        close_unspaced_gaps(words)
        if len(words) < 2 or not is_right_to_left(join_words(words)):
            return words
        boxes = [self.get_box(word.node) for word in words]
        lefts = [box.left for box in boxes if box]
        return reverse_words(words) if len(lefts) == len(words) and all(a < b for a, b in pairwise(lefts)) else words


class MarkupFormat(LayoutFormat):
    """A format in which words are elements."""

    @abstractmethod
    def write_word(self, patch: Patch, words: Sequence[LayoutWord], new: NewWord, box: Box | None) -> None:
        """Rewrites the host word's element as the new word."""

    @abstractmethod
    def separator(self, word: Node, following: Box | None) -> str:
        """The markup of a space after `word`, up to where a next word's tag can begin."""

    def write_words(self, patch: Patch, line: LayoutLine, new_words: Sequence[NewWord]) -> dict[Node, list[str]]:
        """Updates, copies and removes word elements. Returns the ids of the words that were split off each element."""
        added: dict[Node, list[str]] = {}
        words, previous, backwards = line.words, -1, []
        for new, box in zip(new_words, self.place_words(line, new_words), strict=True):
            node = words[new.host].node
            if new.is_copy:
                copy = Patch(patch.source)
                self.write_word(copy, words, new, box)
                if stem := node.get(self.id_attribute):
                    added.setdefault(node, []).append(patch.new_id(stem))
                    renamed = patch if _choose_heirs(words, new_words).get(new.host) is new else copy
                    renamed.set_attribute(node, self.id_attribute, added[node][-1])
                is_backwards = words[new.host].is_stored_backwards
                if is_backwards != (new.host > previous):
                    space = self.separator(node, box and box._replace(left=box.right))
                    position, markup = node.start, copy.render(node) + space
                else:
                    position, markup = node.end, self.separator(node, box) + copy.render(node)
                if is_backwards:
                    backwards.append((position, markup))
                else:
                    patch.insert(position, markup)
                continue
            if new.host != previous + 1 or new.gap != words[new.host].gap:
                spaced = [word for word in words[previous + 1 : new.host + 1] if word.gap]
                if new.gap and not spaced and previous >= 0:
                    first = node if words[previous].is_stored_backwards else words[previous].node
                    patch.insert(first.end, self.separator(first, box).rstrip() or " ")
                _remove(patch, words[previous + 1 : new.host], spaced[:-1] if new.gap and previous >= 0 else spaced)
            if box or is_changed(new, words):
                self.write_word(patch, words, new, box)
            previous = new.host
        _remove(patch, words[previous + 1 :], words[previous + 1 :])
        for position, markup in reversed(backwards):
            patch.insert(position, markup)
        return added


def protect_word(
    word: LayoutWord, *, known: Collection[str], referenced: Collection[str], id_attribute: str
) -> LayoutWord:
    """Protects a word that contains comments or unknown elements, or that another element refers to."""
    if word.node.children:
        inner = list(word.node.children)
        for node in inner:
            inner += node.children
            if referenced and node.tag and node.get(id_attribute) in referenced:
                word.can_change = word.can_remove = False
            elif node.name not in known:
                word.can_remove = False
    if referenced and word.node.get(id_attribute) in referenced:
        word.can_remove = False
    return word


def protect_areas(layout: LayoutFormat, areas: Sequence[Sequence[str]]) -> None:
    """Marks the words at which the areas begin and end."""
    firsts, lasts = {first for first, _ in areas}, {last for _, last in areas}
    ends, attribute = firsts | lasts, layout.id_attribute
    for line in layout.lines if areas else ():
        line.forget_edits()
        protect_spacers(line.words, ends, attribute)
        for word in line.words:
            if (name := word.node.get(attribute)) in ends:
                # Where the elements have another order than their own, neither piece of a word is surely the first.
                is_rigid = word.is_stored_backwards or not word.can_remove
                word.starts_area |= is_rigid or name in firsts
                word.ends_area |= is_rigid or name in lasts
                word.can_remove = False
            if any(node.get(attribute) in ends for node in word.node.descendants() if node.tag):
                word.can_change = word.can_remove = False


def protect_spacers(words: Sequence[LayoutWord], referenced: Collection[str], id_attribute: str) -> None:
    """A space that is referred to stays, and so its neighbours remain two words."""
    for before, word in pairwise(words) if referenced else ():
        if any(isinstance(each, Node) and each.get(id_attribute) in referenced for each in word.spacers):
            before.can_remove = word.can_remove = False


def may_need_ordering(text: str) -> bool:
    return not text.isascii() and bool(_MAY_NEED_ORDERING.search(text))


def replace_line_breaks(text: str) -> str:
    return text if text.isprintable() else _BREAK.sub(" ", text)


def copy_padding(old: str, new: str) -> str:
    """Gives `new` the leading and trailing white space of `old`."""
    return old[: len(old) - len(old.lstrip())] + new + old[len(old.rstrip()) :] if old.strip() else new


def record_in_alto(patch: Patch, root: Node, step: ProcessingStep) -> None:
    # A new Description would have to state a unit of measurement, which is not known.
    if not (description := root.child("Description")):
        return
    prefix = description.prefix

    def element(name: str, content: str, attributes: str = "") -> str:
        return f"<{prefix}{name}{attributes}>{content}</{prefix}{name}>"

    details = (
        element("processingStepDescription", f"OCR {step.activity}")
        + element("processingStepSettings", escape(f"model: {step.model}"))
        + element("processingSoftware", element("softwareName", _SOFTWARE) + element("softwareVersion", __version__))
    )
    identity = f' ID="{patch.new_id(_SOFTWARE)}"'
    if "ns-v4" in _get_namespace(root):
        patch.append(description, element("Processing", details, identity))
    elif earlier := description.named("OCRProcessing"):
        patch.append(earlier[-1], element("postProcessingStep", details))
    else:
        steps = element("ocrProcessingStep", "") + element("postProcessingStep", details)
        patch.append(description, element("OCRProcessing", steps, identity))


def record_in_page(patch: Patch, root: Node, step: ProcessingStep) -> None:
    if not (metadata := root.child("Metadata")):
        return
    prefix = metadata.prefix
    year = re.search(r"/(\d{4})-\d\d-\d\d", _get_namespace(root))
    note = escape(f"OCR {step.activity}: {_describe_software(step.model)}")
    if year and year[1] >= _FIRST_PAGE_VERSION_WITH_ITEMS:
        labels = "".join(
            f'<{prefix}Label type="{kind}" value={quote_attribute(value)}/>'
            for kind, value in (("model", step.model), ("version", __version__))
        )
        patch.append(
            metadata,
            f'<{prefix}MetadataItem type="processingStep" name="recognition/{step.activity}" value="{_SOFTWARE}">'
            f"<{prefix}Labels>{labels}</{prefix}Labels></{prefix}MetadataItem>",
        )
    elif comments := metadata.child("Comments"):
        old = join_texts(comments.texts())
        if old:
            patch.insert(comments.content_end, note if old[-1].isspace() else f"; {note}")
        else:
            patch.append(comments, note)
    elif last_change := metadata.child("LastChange"):
        patch.insert(last_change.end, f"{last_change.indentation}<{prefix}Comments>{note}</{prefix}Comments>")


def record_in_hocr(patch: Patch, root: Node, step: ProcessingStep) -> None:
    if head := next(root.descendants("head"), None):
        content = quote_attribute(_describe_software(step.model))
        patch.append(head, f'<{head.prefix}meta name="ocr-{step.activity}" content={content}/>')


def _describe_software(model: str) -> str:
    return f"{_SOFTWARE} {__version__}, model {model}"


def _get_namespace(root: Node) -> str:
    return root.get(f"xmlns:{root.prefix}".removesuffix(":"))


def _choose_heirs(words: Sequence[LayoutWord], new_words: Sequence[NewWord]) -> dict[int, NewWord]:
    """For each old word at the edge of an area, the new word that gets its id."""
    last = {new.host: new for new in new_words if words[new.host].ends_area}
    return last | {new.host: new for new in reversed(new_words) if words[new.host].starts_area}


def _remove(patch: Patch, words: Sequence[LayoutWord], gaps_before: Sequence[LayoutWord]) -> None:
    for item in [word.node for word in words] + [spacer for word in gaps_before for spacer in word.spacers]:
        patch.remove(item)
