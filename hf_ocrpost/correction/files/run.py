"""Correcting the files of a plan, one block of lines at a time."""

import json
import logging
import shutil
import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, TYPE_CHECKING

from hf_ocrpost.correction.files.plan import Job, Plan
from hf_ocrpost.correction.files.reading import BLOCK_BYTES, count_line_ends, open_text
from hf_ocrpost.correction.files.writing import open_output, open_text_output
from hf_ocrpost.errors import InputError

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Correction, Corrector

logger = logging.getLogger(__name__)

PROGRESS_SECONDS = 15


@dataclass
class Outcome:
    files: int = 0
    edits: int = 0
    skipped: list[Path] = field(default_factory=list)


class _Progress:
    def __init__(self, files: int) -> None:
        self.files = files
        self.file = 0
        self.characters = 0
        self.reported = time.monotonic()

    def advance(self, characters: int) -> None:
        self.characters += characters
        if time.monotonic() - self.reported >= PROGRESS_SECONDS:
            self.reported = time.monotonic()
            logger.info(f"file {self.file:,} of {self.files:,}; {self.characters:,} characters so far")


def correct_files(corrector: "Corrector", plan: Plan) -> Outcome:
    """A bad file among several is logged and skipped. A bad file on its own raises."""
    outcome, progress = Outcome(), _Progress(len(plan.jobs))
    with open_output(plan.edits) if plan.edits else nullcontext() as all_edits:
        for job in plan.jobs:
            progress.file += 1
            # Held back so that a file which fails halfway leaves no edits behind.
            with SpooledTemporaryFile(BLOCK_BYTES) as pending:
                try:
                    outcome.edits += _correct_file(corrector, job, plan, pending, progress)
                except InputError as error:
                    if len(plan.jobs) == 1:
                        raise
                    logger.warning("skipped a file: %s", error)
                    outcome.skipped.append(job.source)
                    continue
                outcome.files += 1
                if all_edits:
                    pending.seek(0)
                    shutil.copyfileobj(pending, all_edits)
    return outcome


def _correct_file(corrector: "Corrector", job: Job, plan: Plan, records: IO[bytes], progress: _Progress) -> int:
    edits, offset, line = 0, 0, 1
    with (
        open_text(job.source, encoding=plan.encoding) as source,
        open_text_output(job.target, like=source.opening) as write,
    ):
        for block in corrector.correct_stream(source.lines):
            write(block.text)
            if plan.edits:
                records.writelines(_records(block, job.source, offset, line))
            edits += len(block.edits)
            offset += len(block.source)
            line += count_line_ends(block.source)
            progress.advance(len(block.source))
    return edits


def _records(block: "Correction", file: Path, offset: int, line: int) -> Iterator[bytes]:
    position = 0
    for edit in block.edits:
        line += count_line_ends(block.source[position : edit.start])
        position = edit.start
        record = {"file": str(file), "line": line, **asdict(edit.shifted(offset))}
        # A file name that is not UTF-8 holds lone surrogates, whose backslash form is valid JSON.
        yield (json.dumps(record, ensure_ascii=False) + "\n").encode("utf-8", "backslashreplace")
