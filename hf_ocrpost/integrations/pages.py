"""Correcting one page at a time, for a program that does its own scheduling and keeps its own files."""

import io
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hf_ocrpost.documents.document import Change
from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.jobs.correctors import Models, choose_and_read, find_edits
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
        document, output = read_layout(layout, name="the page"), io.BytesIO()
        with self._lock:
            choice, unread = choose_and_read(self._correctors, Path(), document)
            chunks = list(unread)
            edits = find_edits(choice.corrector, chunks)
        document.write(output, zip(chunks, edits, strict=True), changes.append, choice.describe)
        return CorrectedPage(output.getvalue(), changes, choice.describe(), choice.shares, self._correctors.is_auto)
