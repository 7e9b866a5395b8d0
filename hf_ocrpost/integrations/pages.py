"""Correcting one page at a time, for a program that does its own scheduling and keeps its own files."""

import threading
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from hf_ocrpost.documents.document import Change, ReadOptions, open_document
from hf_ocrpost.documents.ownership import OutputTarget
from hf_ocrpost.jobs.batches import find_edits
from hf_ocrpost.jobs.correctors import Models, choose_and_read
from hf_ocrpost.jobs.languages import NO_WORDS, OTHER_LANGUAGE, Share, describe_mismatch, describe_models
from hf_ocrpost.jobs.options import JobOptions


class CorrectedPage(NamedTuple):
    data: bytes
    changes: list[Change]
    model: str
    shares: Sequence[Share] = ()
    is_auto: bool = False

    @property
    def foreign_lines(self) -> str:
        return next((share.lines for share in self.shares if share.model == OTHER_LANGUAGE), "")

    def describe(self, model_option: str) -> str:
        """For the other program's log. `model_option` is how its users name a model."""
        left = f"left as it is, since it {describe_mismatch(is_auto=self.is_auto)}"
        if self.model == OTHER_LANGUAGE:
            return f"{left}; name a model with {model_option}"
        if self.model == NO_WORDS:
            return "no words to correct"
        used = describe_models(self.shares) or f"using the model {self.model}"
        edits = sum(len(change.edits) for change in self.changes)
        return f"{used}; edits: {edits:,}" + (f"; {left}: {self.foreign_lines}" if self.foreign_lines else "")


class PageCorrector:
    """Without a `model`, each passage gets the packaged one for its language. Threads may share it, and take turns."""

    def __init__(self, model: str | None, options: JobOptions) -> None:
        self._correctors = Models(model, options)
        self._lock = threading.Lock()

    def correct(self, layout: bytes) -> CorrectedPage:
        changes: list[Change] = []
        with TemporaryDirectory(prefix="hf-ocrpost-") as folder, self._lock:
            source, target = Path(folder, "page.xml"), Path(folder, "corrected.xml")
            source.write_bytes(layout)
            with open_document(source, ReadOptions()) as document:
                choice, unread = choose_and_read(self._correctors, source, document)
                chunks = list(unread)
                edited = zip(chunks, find_edits(choice.corrector, chunks), strict=True)
                document.write(OutputTarget(target, "a page"), edited, changes.append, choice.name_for)
            return CorrectedPage(
                target.read_bytes(), changes, choice.name_for(), choice.shares, self._correctors.is_auto
            )
