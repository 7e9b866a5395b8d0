"""What a job has finished, kept in its output folder so that the same command can carry on.

    .hf-ocrpost/format.json         {"format_version": 1}, written once
    .hf-ocrpost/ab/ab12….jsonl.gz   for each output: a line of `Record`, and then a line for each `Change`

A record appears whole, after its output, and depends on no other. So any number of processes can share a job.
Nothing in it tells when or by which process it was made.
"""

import gzip
import hashlib
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from hf_ocrpost.correction.files.changes import Change, Spool, change_from, json_line
from hf_ocrpost.correction.files.locks import locked
from hf_ocrpost.correction.files.ownership import Target, file_digest, made_from
from hf_ocrpost.correction.files.writing import remove_abandoned, replacing, unfinished_file
from hf_ocrpost.data.folders import STATE_FOLDER, STATE_FORMAT
from hf_ocrpost.errors import InputError
from hf_ocrpost.version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Record:
    """`recipe`, `input` and `output` are SHA-256 digests. `origin` is from `made_from`, and older records lack it."""

    recipe: str
    input: str
    output: str
    lines: int
    edits: int
    origin: str | None = None


def recipe_digest(**ingredients: object) -> str:
    """One name for everything but the input that decides an output."""
    everything = {"format_version": FORMAT_VERSION, "program": __version__, **ingredients}
    return hashlib.sha256(json.dumps(everything, sort_keys=True).encode()).hexdigest()


def name_digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:32]


@contextmanager
def writing_into(folder: Path | None) -> Iterator[None]:
    """For a command that keeps no records: the folder is locked, and marked as one of outputs."""
    if folder is None:
        yield
        return
    state = JobState(folder)
    with state.lock():
        state.begin()
        yield


class JobState:
    def __init__(self, output: Path) -> None:
        self.output = output
        self._folder = output / STATE_FOLDER
        self._format = self._folder / STATE_FORMAT

    def exists(self) -> bool:
        return self._format.exists()

    def check_version(self) -> None:
        if not self._format.exists():
            return
        try:
            version = json.loads(self._format.read_bytes())["format_version"]
        except (ValueError, LookupError, TypeError):
            version = None
        if version != FORMAT_VERSION:
            found = "it damaged" if version is None else f"version {version}"
            advice = "" if version is None else "upgrade hf-ocrpost, or "
            raise InputError(
                f"expected job state of format version {FORMAT_VERSION} in {self._folder}, found {found}; "
                f"{advice}delete that folder to start again"
            )

    def lock(self) -> AbstractContextManager[None]:
        """For the first worker to hold, on behalf of all."""
        return locked(self._folder / "lock", self.output)

    def begin(self) -> None:
        if not self._format.exists():
            with replacing(self._format) as stream:
                stream.write(json_line({"format_version": FORMAT_VERSION}))
        remove_abandoned([self._folder, *self._folder.glob("??")])

    @contextmanager
    def landmark(self) -> Iterator[Path]:
        """A path that exists for a while, and only for those who see this very folder."""
        with unfinished_file(self._folder) as (path, _):
            yield path

    def finished(self, target: Path, *, recipe: str, source_digest: str) -> Record | None:
        record = self._record(target)
        if record and (record.recipe, record.input) == (recipe, source_digest) and record.output == file_digest(target):
            return record
        return None

    def changes(self, target: Path) -> Iterator[Change]:
        with gzip.open(self._place(target)) as stream:
            stream.readline()
            yield from (change_from(json.loads(line)) for line in stream)

    def target_for(self, target: Path, source: Path, source_digest: str | None) -> Target:
        """The record vouches for an earlier output only if it was made from the same input."""
        record, origin = self._record(target), made_from(source, target)
        is_same = record and (record.origin == origin or record.input == source_digest)
        return Target(target, origin, record.output if record and is_same else None, self.output)

    def save(self, target: Path, record: Record, changes: Spool) -> None:
        with (
            replacing(self._place(target)) as stream,
            gzip.GzipFile("", "wb", compresslevel=1, fileobj=stream, mtime=0) as packed,
        ):
            packed.write(json_line(asdict(record)))
            packed.writelines(changes.lines())

    def _record(self, target: Path) -> Record | None:
        try:
            with gzip.open(self._place(target)) as stream:
                record = Record(**json.loads(stream.readline()))
                # Reading to the end checks the sum, for a power cut can leave a file short.
                stream.seek(0, os.SEEK_END)
        except (OSError, EOFError, zlib.error, ValueError, TypeError):
            return None
        return record

    def _place(self, target: Path) -> Path:
        digest = name_digest(target.relative_to(self.output).as_posix())
        return self._folder / digest[:2] / f"{digest}.jsonl.gz"
