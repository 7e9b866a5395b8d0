"""Which files to correct and where each goes, settled before a model is loaded."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hf_ocrpost.correction.files.reading import STANDARD_STREAM, open_text
from hf_ocrpost.correction.files.writing import check_outputs, first_shared
from hf_ocrpost.data.folders import list_files, report_ignored
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import decode

# What lies beside the text in a digitised collection. Metadata would decode as text, and be "corrected".
_SCANS = {".bmp", ".djvu", ".gif", ".jp2", ".jpeg", ".jpg", ".pdf", ".png", ".tif", ".tiff", ".webp"}
_METADATA = {".csv", ".db", ".ini", ".json", ".jsonl", ".md5", ".parquet", ".tsv", ".xlsx", ".yaml", ".yml"}
_NOT_TEXT = _SCANS | _METADATA


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path


@dataclass(frozen=True)
class Plan:
    jobs: list[Job]
    edits: Path | None
    encoding: str | None


def plan_files(
    inputs: Sequence[Path], *, output: str | None = None, edits: Path | None = None, encoding: str | None = None
) -> Plan:
    """`output` is a string because a final slash, which a `Path` drops, asks for a folder."""
    decode(b"", encoding=encoding)  # A misspelt encoding is one mistake, not one for each file.
    jobs = _jobs(inputs or [STANDARD_STREAM], output or str(STANDARD_STREAM))
    targets = [job.target for job in jobs] + ([edits] if edits else [])
    if shared := first_shared(targets):
        raise InputError(
            f"expected a separate place for each output, found two for {shared}; "
            "rename one, or give the folder that holds both inputs"
        )
    check_outputs(targets, inputs=[job.source for job in jobs])
    if len(jobs) == 1:
        _check_early(jobs[0].source, encoding)
    return Plan(jobs, edits, encoding)


def _jobs(inputs: Sequence[Path], output: str) -> list[Job]:
    target = Path(output)
    if len(inputs) == 1 and not inputs[0].is_dir():
        into_folder = inputs[0] != STANDARD_STREAM and (target.is_dir() or output.endswith(("/", os.sep)))
        return [Job(inputs[0], target / inputs[0].name if into_folder else target)]
    if STANDARD_STREAM in inputs:
        raise InputError("expected standard input alone, found '-' among other inputs; correct it separately")
    if target == STANDARD_STREAM or target.is_file():
        found = "none" if target == STANDARD_STREAM else f"the file {target}"
        raise InputError(f"expected an output folder for a folder or several files, found {found}; use -o FOLDER")
    jobs = []
    for path in inputs:
        if path.is_dir():
            mirror = target if len(inputs) == 1 else target / path.resolve().name
            jobs += [Job(file, mirror / file.relative_to(path)) for file in _text_files(path)]
        else:
            jobs.append(Job(path, target / path.name))
    if not jobs:
        raise InputError(f"expected text files in {inputs[0]}, found none; give the folder that holds the OCR text")
    return jobs


def _text_files(folder: Path) -> list[Path]:
    files = list_files(folder)
    texts = [file for file in files if file.suffix.lower() not in _NOT_TEXT]
    if texts:
        report_ignored("scans and metadata", [file for file in files if file.suffix.lower() in _NOT_TEXT])
    return texts


def _check_early(source: Path, encoding: str | None) -> None:
    # A pipe can be read only once.
    if source != STANDARD_STREAM and (source.is_file() or not source.exists()):
        with open_text(source, encoding=encoding):
            pass
