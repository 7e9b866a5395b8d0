"""Finding the line of each decision again, after lines were added to its input or that was renamed.

A line is known by its text, and among lines of the same text by its `Anchor`. What is in doubt is left out.
"""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path

from hf_ocrpost.documents.document import ReadOptions, Segment, line_checksum
from hf_ocrpost.documents.folders import as_text, path_key, summarize
from hf_ocrpost.documents.outputs import NOWHERE, file_digest
from hf_ocrpost.documents.sources import STANDARD_STREAM
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.decisions import DECISIONS_FILE, Address, Anchor, Decision, Decisions, Entry
from hf_ocrpost.jobs.state import name_digest
from hf_ocrpost.jobs.step import Task
from hf_ocrpost.version import __version__

logger = logging.getLogger(__name__)

# A shorter line does not show by itself that its file is the one that was renamed.
_TELLING_CHARACTERS = 20


class Lines:
    """The segments of a file that are not blank."""

    def __init__(self, texts: Mapping[int, str]) -> None:
        self._by_text: dict[str, list[int]] = defaultdict(list)
        self._ranks, self._texts = {}, {segment: text for segment, text in texts.items() if text.strip()}
        for segment, text in self._texts.items():
            self._ranks[segment] = len(self._by_text[text])
            self._by_text[text].append(segment)
        padded = ["", *self._texts.values(), ""]
        self._neighbours = {each: line_checksum(f"{padded[n]}\n{padded[n + 2]}") for n, each in enumerate(self._texts)}

    @classmethod
    def of(cls, segments: Iterable[Segment]) -> "Lines":
        return cls({segment.number: segment.text for segment in segments})

    @property
    def texts(self) -> Iterable[str]:
        return self._by_text

    def anchor(self, segment: int, source: str) -> Anchor | None:
        if segment not in self._texts:
            return None
        twins = len(self._by_text[self._texts[segment]])
        return Anchor(source, self._neighbours[segment], twins, self._ranks[segment])

    def has_neighbours(self, segment: int, decision: Decision) -> bool:
        return bool(decision.anchor and decision.anchor.neighbours == self._neighbours[segment])

    def find(self, decision: Decision) -> int | None:
        twins, anchor = self._by_text.get(decision.ocr, []), decision.anchor
        alike = [segment for segment in twins if self.has_neighbours(segment, decision)]
        if anchor and len(twins) == anchor.twins and (twins[anchor.rank] in alike or not alike):
            return twins[anchor.rank]
        possible = alike or twins
        if decision.segment in possible:
            return decision.segment
        # If a line had twins, the one that is left may be another.
        return possible[0] if len(possible) == 1 and (alike or not anchor) else None


class Inputs:
    """A job's inputs, by their outputs' paths in the folder of the decisions."""

    def __init__(self, tasks: Mapping[str, Task], reading: ReadOptions) -> None:
        self.tasks, self._reading = tasks, reading
        self._sources: dict[str, str] = {}

    def digest(self, name: str) -> str | None:
        return file_digest(self.tasks[name].source)

    def read(self, name: str) -> Lines:
        if not self.tasks[name].is_stream:
            # The job says why when it comes to the file.
            with suppress(InputError):
                document = self.tasks[name].open(self._reading)
                return Lines.of(document.segments(document.chunks()))
        return Lines({})

    def source(self, name: str) -> str | None:
        if name in self.tasks and name not in self._sources:
            self._sources[name] = digest_source(self.digest(name), self._reading)
        return self._sources.get(name)

    def is_left_out(self, name: str) -> bool:
        """Whether the input of that name is still beside the others, and only no part of this job."""
        beside = (root / name for root in self._roots)
        return name not in self.tasks and any(path_key(path) not in self._paths and path.is_file() for path in beside)

    @cached_property
    def by_source(self) -> dict[str | None, list[str]]:
        names = defaultdict(list)
        for name in (name for name, task in self.tasks.items() if not task.is_stream):
            names[self.source(name)].append(name)
        return names

    @cached_property
    def _roots(self) -> set[Path]:
        return {Path(*task.source.parts[: -1 - name.count("/")]) for name, task in self.tasks.items()}

    @cached_property
    def _paths(self) -> set[str]:
        return {path_key(task.source) for task in self.tasks.values()}


def digest_source(digest: str | None, reading: ReadOptions) -> str:
    """While this stays the same, so does each segment's number."""
    return name_digest(f"{digest} {reading.column} {reading.encoding} {__version__}")[:16]


def give_decisions(tasks: Iterable[Task], reading: ReadOptions) -> None:
    """Each task gets those about its input, from the nearest folder above its output that has any."""

    @cache
    def find_folder(folder: Path) -> Path | None:
        if (folder / DECISIONS_FILE).is_file():
            return folder
        return None if folder == folder.parent else find_folder(folder.parent)

    by_folder: dict[Path, dict[str, Task]] = defaultdict(dict)
    for task in (task for task in tasks if task.target not in (NOWHERE, STANDARD_STREAM)):
        target = Path(os.path.normpath(task.target.absolute()))
        if folder := find_folder(target.parent):
            by_folder[folder][target.relative_to(folder).as_posix()] = task
    for folder, own in by_folder.items():
        follow(decisions := Decisions(folder), Inputs(own, reading))
        for name, task in own.items():
            task.decisions = [entry.placed for entry in decisions.in_file(name)]


def follow(decisions: Decisions, inputs: Inputs) -> None:
    """Moves each decision to where its line is now, and reports those whose line is nowhere."""
    standing = [entry for entry in decisions.entries if not entry.is_taken_back]
    for entry in standing:
        original = entry.decision.original
        if original and original.anchor and inputs.source(original.file) == original.anchor.source:
            entry.decision = original
    addresses = _locate(standing, inputs)
    retried = [entry for entry, address in addresses.items() if not address and entry.decision.original]
    for entry in retried:
        entry.decision = entry.decision.original or entry.decision
    decisions.move(addresses | {entry: entry.address for entry in retried} | _locate(retried, inputs))
    if lost := decisions.unplaced:
        names = summarize(list(dict.fromkeys(as_text(entry.decision.file) for entry in lost)))
        logger.warning(
            f"Decisions that are left out, since no input has their lines as they were: {len(lost):,} ({names}). "
            f"They stay in {decisions.path}, and the history of hf-ocrpost review lists them."
        )


def _locate(standing: Iterable[Entry], inputs: Inputs) -> dict[Entry, Address | None]:
    """It leaves out those whose input is unchanged, or is no part of the job."""
    editions: dict[tuple[str, str | None], list[Entry]] = defaultdict(list)
    for entry in standing:
        anchor = entry.decision.anchor
        editions[entry.decision.file, anchor and anchor.source].append(entry)
    addresses: dict[Entry, Address | None] = {}
    sought = []
    for (name, source), entries in editions.items():
        task = inputs.tasks.get(name)
        if (task.is_stream or inputs.source(name) == source) if task else inputs.is_left_out(name):
            continue
        found = _find_all(entries, name, inputs.read(name)) if task else {}
        # With most of its lines gone, the name may now be another file's, as when pages are numbered again.
        is_same_file = 2 * _count_characters(found) > _count_characters(entries)
        if not is_same_file and source and len(copies := inputs.by_source.get(source, [])) == 1:
            found, is_same_file = {entry: (copies[0], entry.decision.segment) for entry in entries}, True
        addresses |= dict.fromkeys(entries) | found
        sought.append([entry for entry in entries if not (is_same_file and entry in found)])
    return addresses | _find_in_other_files(sought, inputs)


def _find_all(entries: Iterable[Entry], name: str, lines: Lines) -> dict[Entry, Address]:
    """Where two lines have become one, that is the one which has not moved, or else neither."""
    found = {entry: segment for entry in entries if (segment := lines.find(entry.decision)) is not None}
    origins = Counter(new for _, new in {(entry.decision.segment, new) for entry, new in found.items()})
    return {entry: (name, new) for entry, new in found.items() if origins[new] == 1 or new == entry.decision.segment}


def _count_characters(entries: Iterable[Entry]) -> int:
    return sum(map(len, {entry.decision.ocr for entry in entries}))


def _find_in_other_files(editions: Sequence[Sequence[Entry]], inputs: Inputs) -> dict[Entry, Address]:
    """Each edition has decisions about one file as it once was. A line goes to the input with most of those."""
    by_text = defaultdict(list)
    for edition, entries in enumerate(editions):
        for entry in entries:
            by_text[entry.decision.ocr].append((edition, entry))
    offers = defaultdict(list)
    for name in inputs.tasks if by_text else ():
        lines, present = inputs.read(name), defaultdict(list)
        for edition, entry in (each for text in lines.texts for each in by_text.get(text, ())):
            present[edition].append(entry)
        for entries in present.values():
            found, old = _find_all(entries, name, lines), entries[0].decision
            characters = _count_characters(found)
            alike = sum(lines.has_neighbours(segment, entry.decision) for entry, (_, segment) in found.items())
            is_telling = characters >= _TELLING_CHARACTERS and not (old.anchor and old.file in inputs.tasks)
            for entry, address in found.items() if alike or is_telling or name == old.file else ():
                offers[entry].append(((characters, alike, name == old.file), address))
    ranked = {entry: sorted(own, reverse=True) for entry, own in offers.items()}
    return {entry: best[1] for entry, (best, *others) in ranked.items() if not others or others[0][0] < best[0]}
