"""Which corrector each file of a job gets: the model that was named, or the packaged ones by language."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from hf_ocrpost.correction.options import find_for_one_model
from hf_ocrpost.documents.document import Document
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.languages import LanguageTally, Share
from hf_ocrpost.jobs.options import JobOptions, digest_options, load_corrector
from hf_ocrpost.jobs.state import model_name
from hf_ocrpost.jobs.step import Result
from hf_ocrpost.models.locations import AUTO, is_auto
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.normalization import matching_normalizer
from hf_ocrpost.text.passages import Chunk

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector

_DECIMALS = 4


class Choice(NamedTuple):
    """Without a corrector, the file is left as it is. Without a `name`, it goes by the models in the `tally`."""

    corrector: "Corrector | None"
    name: str | None
    tally: LanguageTally | None = None

    @property
    def shares(self) -> Sequence[Share]:
        return self.tally.shares if self.tally else ()

    def describe(self) -> str:
        """What a layout file records, once its chunks have been read."""
        return self.tally.name if self.tally and self.name is None else self.name or ""

    def result(self, lines: int = 0, edits: int = 0) -> Result:
        return Result(lines, edits, self.describe(), self.shares)


class Correctors(Protocol):
    """`digest` covers all that decides an output, besides the input."""

    digest: str
    is_auto: bool = False

    def choose(self, source: Path, document: Document, opening: str) -> Choice:
        """`opening` is the first chunk of the text."""

    def digest_for(self, source: Path) -> str:
        """With anything else that this file's output depends on."""
        return self.digest


def choose_and_read(correctors: Correctors, source: Path, document: Document) -> tuple[Choice, Iterator[Chunk]]:
    """A stream can be read only once, so the chunk that decides is put back."""
    first = list(islice(chunks := document.chunks(), 1))
    choice, chunks = correctors.choose(source, document, first[0].text if first else ""), chain(first, chunks)
    tally = LanguageTally(choice.corrector.router, document) if choice.corrector else None
    return choice._replace(tally=tally), tally.read(chunks) if tally else chunks


class Models(Correctors):
    """One corrector for all the files, by default that which chooses among the packaged models."""

    def __init__(self, model: str | None, options: JobOptions) -> None:
        from hf_ocrpost.correction.system import FOREIGN_TEXT

        model = AUTO if model is None else model
        self.is_auto = is_auto(model)
        if self.is_auto and (refused := find_for_one_model(options)):
            flag = refused.replace("factors", "factor")
            raise InputError(f"--{flag} is for a particular model; name it with --model")
        self.corrector = corrector = load_corrector(model, options)
        # The job's own notice says more.
        corrector.router.warnings.discard(FOREIGN_TEXT)
        self._choice = Choice(corrector, None if self.is_auto else model_name(model))
        self.digest = digest_options(model, options, corrector)

    def choose(self, source: Path, document: Document, opening: str) -> Choice:
        return self._choice


def find_edits(corrector: "Corrector | None", chunks: Sequence[Chunk]) -> list[list[Edit]]:
    if corrector is None:
        return [[] for _ in chunks]
    corrections = corrector.correct_many(chunks)
    return [_as_written(chunk, each.edits) for chunk, each in zip(chunks, corrections, strict=True)]


def _as_written(chunk: Chunk, edits: list[Edit]) -> list[Edit]:
    # The corrector judges the normal form by a smaller stretch, and one of plain ASCII has none.
    normalize = matching_normalizer(chunk.text)
    return [replace(edit, after=normalize(edit.after), confidence=round(edit.confidence, _DECIMALS)) for edit in edits]
