"""What people have decided about the text in an output folder, and laying that over a model's edits.

The file is JSON Lines: its format's version, and then a line for each action, which has decisions or undoes an earlier
action. It only grows. A last line without its end was never confirmed to anyone, and does not count.
"""

import json
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hf_ocrpost.documents.document import json_line
from hf_ocrpost.documents.versions import StoredFormat
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits

DECISIONS_FILE = "review-decisions.jsonl"
DECISIONS_FORMAT = StoredFormat("review decisions")


@dataclass(frozen=True, slots=True)
class Decision:
    """That `ocr[start:end]` reads `text`. Stored under these names.

    `file` is the output's path in the folder, and `segment` an index into its `list_segments`. `ocr` is that segment's
    whole text, so a decision is never applied to other text. If `checked`, the span is all of it.
    """

    file: str
    segment: int
    ocr: str
    start: int
    end: int
    text: str
    checked: bool = False

    def __post_init__(self) -> None:
        kinds = [type(value) for value in (self.file, self.segment, self.ocr, self.start, self.end, self.text)]
        if kinds != [str, int, str, int, int, str] or not 0 <= self.start <= self.end <= len(self.ocr):
            raise ValueError("not a decision")

    @property
    def span(self) -> Edit:
        return Edit(self.start, self.end, self.ocr[self.start : self.end], self.text)


class Decisions:
    """Only the holder of the folder's lock may add to them."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / DECISIONS_FILE
        self.actions: dict[int, Sequence[Decision]] = {}
        self._by_file: dict[str, dict[int, list[Decision]]] = defaultdict(lambda: defaultdict(list))
        self._size = self._last_action = 0
        with suppress(FileNotFoundError, NotADirectoryError):
            self._replay(self.path.read_bytes())

    @property
    def files(self) -> list[str]:
        return list(self._by_file)

    def in_file(self, file: str) -> dict[int, list[Decision]]:
        """For each segment, the oldest first."""
        return {segment: list(own) for segment, own in sorted(self._by_file.get(file, {}).items()) if own}

    def in_segment(self, file: str, segment: int, ocr: str) -> list[Decision]:
        return [each for each in self._by_file.get(file, {}).get(segment, ()) if each.ocr == ocr]

    def add(self, decisions: Sequence[Decision]) -> int:
        """Returns the action's number, once it is on the disk."""
        self._append({"action": self._last_action + 1, "decisions": list(map(asdict, decisions))})
        return self._last_action

    def undo(self, action: int) -> None:
        self._append({"undo": action})

    def _append(self, record: dict[str, Any]) -> None:
        header = b"" if self._size else json_line({"format_version": DECISIONS_FORMAT.version})
        data = header + json_line(record)
        with self.path.open("ab") as stream:
            # Drops what a kill or a full disk left of a line.
            if stream.tell() > self._size:
                stream.truncate(self._size)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if header:
            _sync_folder(self.folder)
        self._size += len(data)
        self._apply(record)

    def _replay(self, data: bytes) -> None:
        *lines, last = data.split(b"\n")
        self._size = len(data) - len(last)
        for number, line in enumerate(lines, 1):
            try:
                if number == 1:
                    DECISIONS_FORMAT.migrate(json.loads(line), place=self.path)
                elif line.strip():
                    self._apply(json.loads(line))
            except InputError:
                raise
            except (ValueError, LookupError, TypeError):
                raise InputError(
                    f"line {number} of {self.path} is damaged; repair that line, or restore the file"
                ) from None

    def _apply(self, record: Mapping[str, Any]) -> None:
        if "undo" in record:
            for decision in self.actions.pop(record["undo"], ()):
                self._by_file[decision.file][decision.segment].remove(decision)
            return
        self._last_action = max(self._last_action, record["action"])
        self.actions[record["action"]] = decisions = [Decision(**stored) for stored in record["decisions"]]
        for decision in decisions:
            self._by_file[decision.file][decision.segment].append(decision)


class DecisionFinder:
    """An output's decisions are in the nearest folder above it that has any."""

    def __init__(self) -> None:
        self._by_folder: dict[Path, Decisions | None] = {}

    def find(self, target: Path) -> dict[int, list[Decision]]:
        target = Path(os.path.normpath(target.absolute()))
        decisions = self._nearest(target.parent)
        return decisions.in_file(target.relative_to(decisions.folder).as_posix()) if decisions else {}

    def _nearest(self, folder: Path) -> Decisions | None:
        if folder not in self._by_folder:
            if (folder / DECISIONS_FILE).is_file():
                self._by_folder[folder] = Decisions(folder)
            else:
                self._by_folder[folder] = None if folder == folder.parent else self._nearest(folder.parent)
        return self._by_folder[folder]


def overlay(text: str, edits: Iterable[Edit], spans: Iterable[Edit]) -> list[Edit]:
    """The edits to make to `text`. Each of `spans` replaces the model's `edits` and the earlier spans that it meets."""
    kept: list[Edit] = []
    for span in spans:
        kept = [*(each for each in kept if not overlap(each, span)), span]
    kept = _join_deletions(text, sorted(kept, key=lambda span: (span.start, span.end)))
    own = [edit for edit in edits if not any(touch(edit, span) for span in kept)]
    for index, span in enumerate(kept):
        if span.before and not span.after:
            kept[index] = _with_one_space(text, span, [*kept[:index], *kept[index + 1 :], *own])
    own += [edit.shifted(span.start) for span in kept for edit in compute_edits(span.before, span.after)]
    return sorted(own, key=lambda edit: (edit.start, edit.end))


def reviewed_text(text: str, edits: Iterable[Edit], decisions: Iterable[Decision]) -> str:
    return apply_edits(text, overlay(text, edits, (each.span for each in decisions)))


def touch(one: Edit, other: Edit) -> bool:
    return one.start <= other.end and other.start <= one.end


def overlap(one: Edit, other: Edit) -> bool:
    return (one.start < other.end and other.start < one.end) or (one.start, one.end) == (other.start, other.end)


def _join_deletions(text: str, spans: Iterable[Edit]) -> list[Edit]:
    joined: list[Edit] = []
    for span in spans:
        are_deletions = joined and all(each.before and not each.after for each in (joined[-1], span))
        if are_deletions and text[joined[-1].end : span.start] == " ":
            start = joined.pop().start
            span = Edit(start, span.end, text[start : span.end], "")
        joined.append(span)
    return joined


def _with_one_space(text: str, span: Edit, others: Sequence[Edit]) -> Edit:
    """A deleted word takes one of its spaces with it."""
    if span.before != span.before.strip() or (text[: span.start][-1:] + text[span.end :][:1]).strip(" "):
        return span
    for start, end in ((span.start, span.end + 1), (span.start - 1, span.end)):
        wider = Edit(start, end, text[start:end], "")
        if start >= 0 and end <= len(text) and not any(overlap(wider, other) for other in others):
            return wider
    return span


def _sync_folder(folder: Path) -> None:
    """So that a new file's name survives a power cut. Windows and some network file systems cannot do this."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
