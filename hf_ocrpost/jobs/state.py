"""What a job has finished, kept in its output folder so that the same command can resume.

    .hf-ocrpost/format.json         {"format_version": 1}, written once
    .hf-ocrpost/ab/ab12….jsonl.gz   for each output: a line of `FileRecord`, and then a line for each `Change`

A record appears whole, after its output, and depends on no other. So any number of processes can share a job.
Nothing in it tells when or by which process it was made.
"""

import gzip
import hashlib
import json
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from hf_ocrpost.documents.document import Change, Spool, change_from_json, json_line
from hf_ocrpost.documents.folders import STATE_FOLDER, STATE_FORMAT
from hf_ocrpost.documents.model_folder import ADAPTER_CONFIG, is_model_folder
from hf_ocrpost.documents.outputs import atomic_write, remove_abandoned, temporary_file
from hf_ocrpost.documents.ownership import OutputTarget, file_digest, locked, origin_digest
from hf_ocrpost.documents.versions import StoredFormat
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.locations import locate
from hf_ocrpost.version import __version__

JOB_FORMAT = StoredFormat("job state")


_MODEL_SUFFIXES = {".bin", ".jinja", ".json", ".model", ".safetensors", ".txt"}


@dataclass(frozen=True)
class FileRecord:
    """Stored under these names. `recipe` is the `settings_digest`; `input` and `output` are the files' SHA-256.

    `origin` is from `origin_digest`, `model` names what corrected the file, and `shares` has the fields of each
    `Share`. Older records lack them.
    """

    recipe: str
    input: str
    output: str
    lines: int
    edits: int
    origin: str | None = None
    model: str = ""
    shares: Sequence[Sequence[str]] = ()


def settings_digest(**settings: object) -> str:
    """A digest of everything but the input that decides an output."""
    everything = {"format_version": JOB_FORMAT.version, "program": __version__, **settings}
    return hashlib.sha256(json.dumps(everything, sort_keys=True).encode()).hexdigest()


def name_digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:32]


@contextmanager
def lock_output_folder(folder: Path | None) -> Iterator[None]:
    """For a command that keeps no records: locks the folder, and marks it as holding outputs."""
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
        advice = "delete that folder to start again"
        try:
            stored = {"format_version": json.loads(self._format.read_bytes())["format_version"]}
        except (ValueError, LookupError, TypeError):
            raise InputError(f"the job state in {self._folder} is damaged; {advice}") from None
        JOB_FORMAT.migrate(stored, place=self._folder, advice=f"upgrade hf-ocrpost, or {advice}")

    def lock(self) -> AbstractContextManager[None]:
        """The first worker holds it on behalf of all."""
        return locked(self._folder / "lock", self.output)

    def begin(self) -> None:
        if not self._format.exists():
            with atomic_write(self._format) as stream:
                stream.write(json_line({"format_version": JOB_FORMAT.version}))
        remove_abandoned([self._folder, *self._folder.glob("??")])

    @contextmanager
    def landmark(self) -> Iterator[Path]:
        """A temporary file, by which other workers check that they see the same folder."""
        with temporary_file(self._folder) as (path, _):
            yield path

    def finished(self, target: Path, *, settings: str, source_digest: str) -> FileRecord | None:
        record = self._read_record(target)
        if (
            record
            and (record.recipe, record.input) == (settings, source_digest)
            and record.output == file_digest(target)
        ):
            return record
        return None

    def changes(self, target: Path) -> Iterator[Change]:
        with gzip.open(self._record_path(target)) as stream:
            stream.readline()
            yield from (change_from_json(json.loads(line)) for line in stream)

    def target_for(self, target: Path, source: Path, source_digest: str | None) -> OutputTarget:
        """The record identifies an earlier output as ours only if it was made from the same input."""
        record, origin = self._read_record(target), origin_digest(source, target)
        is_same = record and (record.origin == origin or record.input == source_digest)
        return OutputTarget(target, origin, record.output if record and is_same else None, self.output)

    def save(self, target: Path, record: FileRecord, changes: Spool) -> None:
        with (
            atomic_write(self._record_path(target)) as stream,
            gzip.GzipFile("", "wb", compresslevel=1, fileobj=stream, mtime=0) as packed,
        ):
            packed.write(json_line(asdict(record)))
            packed.writelines(changes.lines())

    def _read_record(self, target: Path) -> FileRecord | None:
        try:
            with gzip.open(self._record_path(target)) as stream:
                record = FileRecord(**json.loads(stream.readline()))
                # Reading to the end verifies the checksum, for a power cut can leave a file short.
                stream.seek(0, os.SEEK_END)
        except (OSError, EOFError, zlib.error, ValueError, TypeError):
            return None
        return record

    def _record_path(self, target: Path) -> Path:
        digest = name_digest(target.relative_to(self.output).as_posix())
        return self._folder / digest[:2] / f"{digest}.jsonl.gz"


class ModelIdentity(NamedTuple):
    name: str
    digests: dict[str, str | None]


def model_name(model: str) -> str:
    """As corrected documents record it. A folder goes by its last name alone, since documents get published."""
    location = locate(model)
    return Path(location).resolve().name if is_model_folder(location) else location


def identify_model(model: str) -> ModelIdentity:
    """What shows that a model, which has been loaded, has changed. For an adapter that includes its base model."""
    from hf_ocrpost.models.adapters import Adapter

    location = locate(model)
    adapter = Adapter.find(location, {"local_files_only": True})
    base = identify_model(adapter.base).digests if adapter else {}
    digests = {f"base/{name}": digest for name, digest in base.items()}
    if is_model_folder(location):
        folder = Path(location).resolve()
        files = [file for file in folder.iterdir() if file.suffix in _MODEL_SUFFIXES]
        return ModelIdentity(model_name(model), digests | {file.name: file_digest(file) for file in files})
    from huggingface_hub import try_to_load_from_cache

    # The cache names each snapshot for its commit.
    config = try_to_load_from_cache(location, ADAPTER_CONFIG if adapter else "config.json")
    return ModelIdentity(location, digests | {"commit": Path(config).parent.name if isinstance(config, str) else None})
