"""Correcting one page at a time, for a program that does its own scheduling and keeps its own files."""

import threading
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from hf_ocrpost.files.documents import Change, ReadOptions, open_document
from hf_ocrpost.files.ownership import OutputTarget
from hf_ocrpost.jobs.batches import find_edits
from hf_ocrpost.jobs.correctors import NO_WORDS, OTHER_LANGUAGE, choose_and_read, load_correctors
from hf_ocrpost.jobs.options import JobOptions
from hf_ocrpost.models.locations import packaged_names


class CorrectedPage(NamedTuple):
    data: bytes
    changes: list[Change]
    model: str

    @property
    def is_other_language(self) -> bool:
        return self.model == OTHER_LANGUAGE

    def describe(self, model_option: str) -> str:
        """For the other program's log. `model_option` is how its users name a model."""
        if self.is_other_language:
            languages = ", ".join(packaged_names())
            return f"left as it is, since it does not read as any of {languages}; name a model with {model_option}"
        if self.model == NO_WORDS:
            return "no words to correct"
        return f"using the model {self.model}; edits: {sum(len(change.edits) for change in self.changes):,}"


class PageCorrector:
    """Without a `model`, each page gets the packaged one for its language. Threads may share it, and take turns."""

    def __init__(self, model: str | None, options: JobOptions) -> None:
        self._correctors = load_correctors(model, options)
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
                document.write(OutputTarget(target, "a page"), edited, changes.append, choice.name)
            return CorrectedPage(target.read_bytes(), changes, choice.name)
