"""Keeping a review's outputs and pairs up to date with its decisions."""

import logging
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import groupby

from hf_ocrpost.documents.document import Document, ReadOptions, edits_by_chunk, json_line
from hf_ocrpost.documents.folders import as_text
from hf_ocrpost.documents.outputs import OutputTarget, file_digest, open_output
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.correcting import digest_with_decisions, write_corrected
from hf_ocrpost.jobs.correctors import Choice
from hf_ocrpost.jobs.decisions import Decisions, Entry
from hf_ocrpost.jobs.plan import Plan
from hf_ocrpost.jobs.step import Result, Step, Task, Work
from hf_ocrpost.review.index import IndexedFile, ReviewIndex
from hf_ocrpost.text.edits import Edit

logger = logging.getLogger(__name__)

PAIRS_FILE, PAIRS = "review-pairs.jsonl", "reviewed pairs"


class OutputWriter:
    """It holds `lock`, which guards the index and the decisions, only while it reads them."""

    def __init__(
        self,
        plan: Plan,
        reading: ReadOptions,
        index: ReviewIndex,
        decisions: Decisions,
        lock: AbstractContextManager[object],
    ) -> None:
        assert plan.state
        self._state, self._packages, self._reading = plan.state, plan.packages, reading
        self._index, self._decisions, self._lock, self._writing = index, decisions, lock, threading.RLock()
        self._tasks = {task.key(plan.state): task for task in plan.tasks}
        self.pairs_path = plan.state.output / PAIRS_FILE
        self._files: dict[str, IndexedFile] = {}
        self._warnings: dict[str, str] = {}
        self._behind, self._unpacked = set[str](), set[Task]()
        self._has_new_pairs, self._has_all_files = True, False
        self._pairs_digest: str | None = None

    @property
    def warning(self) -> str | None:
        with self._lock:
            return next(reversed(self._warnings.values()), None)

    def add(self, file: IndexedFile) -> None:
        """It counts as behind, since an earlier review may have been killed before it wrote it."""
        with self._lock:
            self._files[file.name] = file
            self._behind.add(file.name)

    def note(self, entries: Iterable[Entry]) -> None:
        """These were added or taken back."""
        with self._lock:
            for entry in entries:
                self._behind |= {entry.address[0]} if entry.address and entry.address[0] in self._files else set()
                self._has_new_pairs |= entry.decision.checked

    def write(self, name: str) -> bool:
        """Writes what `correct` would, unless that is there already. A file in an archive then waits to be packed."""
        with self._writing:
            with self._lock:
                self._behind.discard(name)
                file, decisions = self._files[name], [entry.placed for entry in self._decisions.in_file(name)]
            task, warnings = self._tasks[name], list[str]()
            step = _Rewrite(file, self._reading, lambda: self._read_edits(file), warnings.append)
            try:
                result = Work(step, replace(task, decisions=decisions), self._state).perform()
            except OSError as error:
                result = Result(error=str(error))
            if result.error is not None:
                warnings = [f"Your decisions are saved, but {as_text(name)} could not be written: {result.error}"]
                with self._lock:
                    self._behind.add(name)
            elif not result.resumed:
                self._unpacked.add(task)
            self._warn(name, " ".join(warnings))
            return result.error is None

    def complete(self) -> None:
        """No more files will be added. An archive or a workspace needs all its files at once."""
        with self._writing:
            packed = {task for package in self._packages for task in package.tasks}
            for name in [name for name in self._files if self._tasks[name] in packed]:
                self.write(name)
            self._has_all_files, self._unpacked = True, packed
            self._pack()

    def flush(self) -> bool:
        """Writes the files and the pairs that are behind the decisions. False if one could not be written."""
        with self._writing:
            with self._lock:
                behind = sorted(self._behind)
            written = list(map(self.write, behind))
            try:
                self._write_pairs()
                self._pack()
            except (InputError, OSError) as error:
                self._has_new_pairs = True
                self._warn("", f"Your decisions are saved, but the pairs or an archive could not be written: {error}")
                return False
            self._warn("", "")
            return all(written)

    def _read_edits(self, file: IndexedFile) -> dict[int, list[Edit]]:
        with self._lock:
            return self._index.edits(file.id)

    def _pack(self) -> None:
        for package in self._packages if self._has_all_files else ():
            if not self._unpacked.isdisjoint(package.tasks):
                known = {self._tasks[name] for name in self._files}
                package.complete([task for task in package.tasks if task in known], self._state)
        if self._has_all_files:
            self._unpacked.clear()

    def _write_pairs(self) -> None:
        with self._lock:
            pairs, self._has_new_pairs = list_pairs(self._decisions) if self._has_new_pairs else None, False
        if pairs or (pairs is not None and self.pairs_path.exists()):
            with open_output(OutputTarget(self.pairs_path, PAIRS, self._pairs_digest)) as stream:
                stream.writelines(map(json_line, pairs))
            self._pairs_digest = file_digest(self.pairs_path)

    def _warn(self, subject: str, message: str) -> None:
        with self._lock:
            if self._warnings.pop(subject, "") != message and message:
                logger.warning(message)
            if message:
                self._warnings[subject] = message


def list_pairs(decisions: Decisions) -> list[dict[str, str]]:
    """The checked lines. Training reads a document's rows as neighbours, so each run of them is a document.

    A line that no input has any longer is still a true pair.
    """
    placed = [entry.placed for file in sorted(decisions.files) for entry in decisions.in_file(file)]
    lost = sorted((entry.decision for entry in decisions.unplaced), key=lambda decision: decision[:3])
    pairs, previous, document = [], None, ""
    for (file, segment, ocr), (*_, last) in groupby([*placed, *lost], key=lambda decision: decision[:3]):
        if last.checked:
            document = document if previous == (file, segment - 1) else f"{as_text(file)}#{segment + 1}"
            pairs.append({"ocr": ocr, "truth": last.text, "document": document})
            previous = file, segment
    return pairs


def open_unchanged(task: Task, file: IndexedFile, reading: ReadOptions) -> Document:
    if file_digest(task.source) != file.digest:
        raise InputError(f"{task.source} has changed since the review began; start the review again")
    return task.open(reading)


@dataclass
class _Rewrite(Step):
    """`correct` for one file, with the model's edits from the index."""

    activity = "correct"

    file: IndexedFile
    reading: ReadOptions
    get_edits: Callable[[], Mapping[int, Sequence[Edit]]]
    warn: Callable[[str], None]

    @property
    def digest(self) -> str:
        return self.file.settings

    def digest_input(self, task: Task) -> str:
        return self.file.digest

    def recipe(self, task: Task) -> str:
        return digest_with_decisions(self.digest, task.decisions)

    def do(self, work: Work) -> Result:
        document = open_unchanged(work.task, self.file, self.reading)
        chunks = list(document.chunks())
        corrected = edits_by_chunk(chunks, document.segments(chunks), self.get_edits())
        return write_corrected(work, document, corrected, Choice(None, self.file.model), self.warn)
