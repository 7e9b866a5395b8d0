"""What a job has finished, kept in its output folder so that the same command can resume.

    .hf-ocrpost/format.json         {"format_version": 1}, written once
    .hf-ocrpost/ab/ab12….jsonl.gz   for each output: a line of `FileRecord`, and then a line for each note

A record appears whole, after its output, and depends on no other. So any number of processes can share a job.
Nothing in it tells when or by which process it was made. A job with a single output keeps the same in a hidden folder
beside that, until it is complete.
"""

import gzip
import hashlib
import json
import os
import shutil
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any, NamedTuple

from hf_ocrpost.documents.document import json_line
from hf_ocrpost.documents.folders import STATE_FOLDER, STATE_FORMAT
from hf_ocrpost.documents.model_folder import ADAPTER_CONFIG, is_model_folder, read_checksum
from hf_ocrpost.documents.outputs import atomic_write, file_digest, locked, remove_abandoned, temporary_file
from hf_ocrpost.documents.versions import StoredFormat
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.locations import locate

JOB_FORMAT = StoredFormat("job state")

_PACKAGE = Path(__file__).parents[1]
_PROGRAM_SUFFIXES = (".py", ".json", ".safetensors", ".tsv", ".txt")
_BYTES_IN_MEMORY = 1 << 20
# The gzip format with a small window. Setting up the usual one takes longer than packing most records.
_GZIP_WINDOW_BITS = 16 + 12
_MODEL_SUFFIXES = {".bin", ".jinja", ".json", ".model", ".safetensors", ".txt"}


@dataclass(frozen=True)
class FileRecord:
    """Stored under these names. `recipe` is the `settings_digest`; `input` and `output` are the files' SHA-256.

    `origin` is from `origin_digest`, `model` names what corrected the file, and `shares` has the fields of each
    `Share`. `activity` is the command that wrote it. Older records lack these.
    """

    recipe: str
    input: str
    output: str
    lines: int
    edits: int
    origin: str | None = None
    model: str = ""
    shares: Sequence[Sequence[str]] = ()
    activity: str = "correct"

    def own_output(self, activity: str, origin: str, source_digest: str | None) -> str | None:
        """The digest of its output, if that may be replaced: the same command made it, from the same input."""
        is_same = self.activity == activity and (self.origin == origin or self.input == source_digest)
        return self.output if is_same else None


class Spool(SpooledTemporaryFile[bytes]):
    """JSON values on disk: all are added first, and then they can be read any number of times."""

    def __init__(self) -> None:
        super().__init__(_BYTES_IN_MEMORY)

    def add(self, value: Any) -> None:
        self.write(json_line(value))

    def lines(self) -> Iterator[bytes]:
        self.seek(0)
        return iter(self)

    def values(self) -> Iterator[Any]:
        return map(json.loads, self.lines())


def settings_digest(**settings: object) -> str:
    """A digest of everything but the input that decides an output."""
    everything = {"format_version": JOB_FORMAT.version, "program": program_digest(_PACKAGE), **settings}
    return hashlib.sha256(json.dumps(everything, sort_keys=True).encode()).hexdigest()


@cache
def program_digest(package: Path) -> str:
    """Of our code and the packaged models. A version is not enough, since a clone keeps its own for many commits."""
    digest = hashlib.sha256()
    for folder, inner, names in os.walk(package):
        inner[:] = sorted(set(inner) - {"__pycache__"})
        for path in (Path(folder, name) for name in sorted(names) if name.endswith(_PROGRAM_SUFFIXES)):
            # Reading all the weights would take a fifth of a second.
            stated = read_checksum(path) if path.suffix == ".safetensors" else None
            digest.update(hashlib.sha256(stated.encode() if stated else path.read_bytes()).digest())
    return digest.hexdigest()


def name_digest(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:32]


def part_folder(output: Path) -> Path:
    """Where the finished parts of an output wait for the rest."""
    return output.with_name(f".hf-ocrpost-{name_digest(output.name)}.part")


class JobState:
    """The records of the outputs in the folder `output`. They may be kept in another `folder`."""

    def __init__(self, output: Path, folder: Path | None = None, *, is_temporary: bool = False) -> None:
        self.output, self.folder = output, folder or output / STATE_FOLDER
        self._format, self.is_temporary, self._has_begun = self.folder / STATE_FORMAT, is_temporary, False

    def exists(self) -> bool:
        return self._format.exists()

    def check_version(self) -> None:
        if not self._format.exists():
            return
        advice = "delete that folder to start again"
        try:
            stored = {"format_version": json.loads(self._format.read_bytes())["format_version"]}
        except (ValueError, LookupError, TypeError):
            raise InputError(f"the job state in {self.folder} is damaged; {advice}") from None
        JOB_FORMAT.migrate(stored, place=self.folder, advice=f"upgrade hf-ocrpost, or {advice}")

    @contextmanager
    def lock(self) -> Iterator[None]:
        """The first worker holds it on behalf of all."""
        is_over = False
        try:
            with locked(self.folder / "lock", self.output):
                # A mistake in the options must not cost what an earlier run has done.
                is_over = not self.exists()
                try:
                    yield
                except BaseException as error:
                    is_over = isinstance(error, InputError) if self._has_begun else is_over
                    raise
                is_over = True
        finally:
            if is_over and self.is_temporary:
                shutil.rmtree(self.folder, ignore_errors=True)

    def begin(self) -> None:
        self._has_begun = True
        if not self._format.exists():
            with atomic_write(self._format) as stream:
                stream.write(json_line({"format_version": JOB_FORMAT.version}))
        remove_abandoned([self.folder, *self.folder.glob("??")])

    @contextmanager
    def landmark(self) -> Iterator[Path]:
        """A temporary file, by which other workers check that they see the same folder."""
        with temporary_file(self.folder) as (path, _):
            yield Path(path)

    def notes(self, key: str) -> Iterator[Any]:
        with gzip.open(self._record_path(key)) as stream:
            stream.readline()
            yield from map(json.loads, stream)

    def save(self, key: str, record: FileRecord, notes: Iterable[bytes] = ()) -> None:
        packer = zlib.compressobj(1, wbits=_GZIP_WINDOW_BITS, memLevel=4)
        with atomic_write(self._record_path(key)) as stream:
            stream.write(packer.compress(json_line(vars(record))))
            stream.writelines(map(packer.compress, notes))
            stream.write(packer.flush())

    def read_record(self, key: str) -> FileRecord | None:
        try:
            with open(self._record_path(key), "rb") as file, gzip.open(file) as stream:  # noqa: PTH123
                record = FileRecord(**json.loads(stream.readline()))
                # Reading to the end verifies the checksum, for a power cut can leave a file short.
                stream.seek(0, os.SEEK_END)
        except (OSError, EOFError, zlib.error, ValueError, TypeError):
            return None
        return record

    def _record_path(self, key: str) -> str:
        digest = name_digest(key)
        return f"{self.folder}/{digest[:2]}/{digest}.jsonl.gz"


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
