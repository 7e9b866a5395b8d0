"""What people have decided about the text in an output folder.

The file is JSON Lines: its format's version, and then a line for each action, which has decisions or takes some back.
It only grows. A last line without its end was never confirmed to anyone, and does not count.
"""

import json
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from hf_ocrpost.documents.document import Segment, json_line
from hf_ocrpost.documents.outputs import atomic_write
from hf_ocrpost.documents.versions import Stored, StoredFormat
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit

DECISIONS_FILE = "review-decisions.jsonl"


def _name_single_decisions(record: Stored) -> Stored:
    """Version 1 could take back only a whole action."""
    return {"undo": [[record["undo"], None]]} if "undo" in record else record


DECISIONS_FORMAT = StoredFormat("review decisions", [_name_single_decisions])

# An output's path in the folder, and an index into its segments.
Address = tuple[str, int]


class Anchor(NamedTuple):
    """What helps to find a line again. Stored under these names.

    Attributes:
        source: A digest of the input, and of how it was read.
        neighbours: A checksum of the lines before and after it.
        twins: How many lines of the input have its text.
        rank: Which of those it is, from 0.
    """

    source: str
    neighbours: str
    twins: int
    rank: int


class Decision(NamedTuple):
    """That `ocr[start:end]` reads `text`. Stored under these names.

    `ocr` is the whole text of a segment, so a decision is never applied to other text. If `checked`, the span is all of
    it. Version 1 had no `anchor`. If that text was a model's output, `original` says the same of the model's input.
    """

    file: str
    segment: int
    ocr: str
    start: int
    end: int
    text: str
    checked: bool = False
    anchor: Anchor | None = None
    original: "Decision | None" = None

    @classmethod
    def from_json(cls, stored: Sequence[Any]) -> "Decision":
        *fields, anchor, original = stored
        return cls._make([*fields, anchor and Anchor(*anchor), original and cls.from_json(original)])

    @property
    def span(self) -> Edit:
        return Edit(self.start, self.end, self.ocr[self.start : self.end], self.text)

    def fits(self, segments: Sequence[Segment]) -> bool:
        return 0 <= self.segment < len(segments) and segments[self.segment].text == self.ocr


@dataclass(eq=False, slots=True)
class Entry:
    """A decision as it was made, and what has become of it.

    Attributes:
        number: Its place among all the entries.
        position: Its place among those of its `action`.
        table: The name of the table that it was typed into, if it was.
        address: Where its line is now. None if that was not found.
    """

    number: int
    action: int
    position: int
    time: str | None
    table: str | None
    decision: Decision
    address: Address | None
    is_taken_back: bool = False

    @property
    def placed(self) -> Decision:
        assert self.address
        return self.decision._replace(file=self.address[0], segment=self.address[1])


class Decisions:
    """Only the holder of the folder's lock may add to them."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / DECISIONS_FILE
        self.entries: list[Entry] = []
        self.actions: dict[int, list[Entry]] = {}
        self._by_file: dict[str, dict[int, list[Entry]]] = defaultdict(lambda: defaultdict(list))
        self._size = self._size_on_disk = self._last_action = 0
        # The records, while the file has an earlier version.
        self._migrated: list[Stored] | None = None
        with suppress(FileNotFoundError, NotADirectoryError):
            self._replay(self.path.read_bytes())

    @property
    def unplaced(self) -> list[Entry]:
        return [entry for entry in self.entries if not (entry.address or entry.is_taken_back)]

    @property
    def files(self) -> list[str]:
        return list(self._by_file)

    def in_file(self, file: str) -> list[Entry]:
        """Those that are not taken back, by segment, and within one the oldest first."""
        return [entry for _, own in sorted(self._by_file.get(file, {}).items()) for entry in own]

    def in_line(self, file: str, segment: int, ocr: str) -> list[Entry]:
        return [entry for entry in self._by_file.get(file, {}).get(segment, ()) if entry.decision.ocr == ocr]

    def move(self, addresses: Mapping[Entry, Address | None]) -> None:
        """In memory only, so the file stays true of the inputs that each decision was made about."""
        self._by_file.clear()
        for entry in self.entries:
            entry.address = addresses.get(entry, entry.address)
            self._list(entry)

    def add(self, decisions: Sequence[Decision], *, table: str | None = None) -> list[Entry]:
        """Returns once they are on the disk."""
        time, origin = datetime.now(UTC).isoformat(timespec="seconds"), {"table": table} if table else {}
        stored = list(map(_store_decision, decisions))
        self._append({"action": self._last_action + 1, "time": time, **origin, "decisions": stored})
        return self.actions[self._last_action]

    def take_back(self, entries: Iterable[Entry]) -> None:
        self._append({"undo": [[entry.action, entry.position] for entry in entries]})

    def _append(self, record: Stored) -> None:
        if (self.path.stat().st_size if self.path.is_file() else 0) != self._size_on_disk:
            raise OSError(f"another program has changed {self.path}; run the same command again")
        if not self._size or self._migrated is not None:
            self._begin_file(self._migrated or ())
        data = json_line(record)
        try:
            with self.path.open("ab") as stream:
                # Drops what a kill or a full disk left of a line.
                stream.truncate(self._size)
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
        finally:
            self._size_on_disk = self.path.stat().st_size
        self._size += len(data)
        self._apply(record)

    def _begin_file(self, records: Iterable[Stored]) -> None:
        data = b"".join(map(json_line, [{"format_version": DECISIONS_FORMAT.version}, *records]))
        with atomic_write(self.path) as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        _sync_folder(self.folder)
        self._size, self._size_on_disk, self._migrated = len(data), len(data), None

    def _replay(self, data: bytes) -> None:
        *lines, last = data.split(b"\n")
        self._size, self._size_on_disk = len(data) - len(last), len(data)
        for number, line in enumerate(lines, 1):
            try:
                if number == 1:
                    header = json.loads(line)
                    self._migrated = None if DECISIONS_FORMAT.migrate(header, place=self.path) == header else []
                elif line.strip():
                    record = DECISIONS_FORMAT.migrate(json.loads(line) | header)
                    del record["format_version"]
                    self._apply(record)
                    if self._migrated is not None:
                        self._migrated.append(record)
            except InputError:
                raise
            except (ValueError, LookupError, TypeError):
                raise InputError(
                    f"line {number} of {self.path} is damaged; repair that line, or restore the file"
                ) from None

    def _apply(self, record: Stored) -> None:
        if "undo" in record:
            for action, position in record["undo"]:
                own = self.actions.get(action, [])
                for entry in own if position is None else own[position : position + 1]:
                    if entry.address and not entry.is_taken_back:
                        self._by_file[entry.address[0]][entry.address[1]].remove(entry)
                    entry.is_taken_back = True
            return
        action, time, table = record["action"], record.get("time"), record.get("table")
        self._last_action, self.actions[action] = max(self._last_action, action), []
        for position, decision in enumerate(map(_parse_decision, record["decisions"])):
            entry = Entry(len(self.entries), action, position, time, table, decision, (decision.file, decision.segment))
            self.entries.append(entry)
            self.actions[action].append(entry)
            self._list(entry)

    def _list(self, entry: Entry) -> None:
        if entry.address and not entry.is_taken_back:
            self._by_file[entry.address[0]][entry.address[1]].append(entry)


def _store_decision(decision: Decision) -> Stored:
    stored = decision._asdict() | {"anchor": decision.anchor and decision.anchor._asdict()}
    del stored["original"]
    return stored | ({"original": _store_decision(decision.original)} if decision.original else {})


def _parse_decision(stored: Stored) -> Decision:
    decision = Decision(**stored)
    anchor = Anchor(**stored["anchor"]) if decision.anchor else None
    kinds = [type(value) for value in (*decision[:6], *(anchor or Anchor("", "", 1, 0)))]
    if kinds != [str, int, str, int, int, str, str, str, int, int]:
        raise TypeError("not a decision")
    if not 0 <= decision.start <= decision.end <= len(decision.ocr) or (anchor and not 0 <= anchor.rank < anchor.twins):
        raise ValueError("not a decision")
    return decision._replace(anchor=anchor, original=_parse_decision(stored["original"]) if decision.original else None)


def _sync_folder(folder: Path) -> None:
    """So that a new file's name survives a power cut. Windows and some network file systems cannot do this."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
