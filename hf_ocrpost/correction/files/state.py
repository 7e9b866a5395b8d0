"""What a job has finished, kept in its output folder so that the same command can carry on.

    .hf-ocrpost/format.json         {"format_version": 1}, written once
    .hf-ocrpost/ab/ab12….jsonl.gz   for each output: a line of `Record`, and then a line for each `Change`

A record appears whole, after its output, and depends on no other. So any number of processes can share a job.
Nothing in it tells when or by which process it was made.
"""

import gzip
import hashlib
import json
import logging
import os
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from hf_ocrpost.correction.files.changes import Change, Spool, change_from, json_line
from hf_ocrpost.correction.files.writing import open_output, remove_abandoned, unfinished_file
from hf_ocrpost.errors import InputError
from hf_ocrpost.version import __version__

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
FOLDER_NAME = ".hf-ocrpost"


@dataclass(frozen=True)
class Record:
    """`recipe`, `input` and `output` are SHA-256 digests."""

    recipe: str
    input: str
    output: str
    lines: int
    edits: int


def recipe_digest(**ingredients: object) -> str:
    """One name for everything but the input that decides an output."""
    everything = {"format_version": FORMAT_VERSION, "program": __version__, **ingredients}
    return hashlib.sha256(json.dumps(everything, sort_keys=True).encode()).hexdigest()


def file_digest(path: Path) -> str | None:
    """None for what cannot be read, or could be read only once."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    return None


def name_digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:32]


class JobState:
    def __init__(self, output: Path) -> None:
        self.output = output
        self._folder = output / FOLDER_NAME
        self._format = self._folder / "format.json"

    def exists(self) -> bool:
        return self._folder.is_dir()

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

    def begin(self) -> None:
        if not self._format.exists():
            with open_output(self._format) as stream:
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

    def release(self, target: Path) -> None:
        """Before an output is replaced. One that somebody has changed since it was written is kept aside."""
        record = self._record(target)
        if record and (digest := file_digest(target)) and digest != record.output:
            kept = self._folder / "replaced" / digest[:12] / target.relative_to(self.output)
            with target.open("rb") as changed, open_output(kept) as copy:
                shutil.copyfileobj(changed, copy)
            logger.warning(
                "%s was changed after it was written: writing it again, and keeping a copy, %s", target, kept
            )
        self._place(target).unlink(missing_ok=True)

    def save(self, target: Path, record: Record, changes: Spool) -> None:
        with (
            open_output(self._place(target)) as stream,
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
