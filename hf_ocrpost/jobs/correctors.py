"""Which corrector each file of a job gets: the model that was named, or the packaged ones by language."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from hf_ocrpost.correction.options import FOR_ONE_MODEL
from hf_ocrpost.documents.document import Document, read_opening
from hf_ocrpost.errors import InputError
from hf_ocrpost.jobs.languages import LanguageTally, Share
from hf_ocrpost.jobs.options import JobOptions, digest_options, load_corrector
from hf_ocrpost.jobs.state import model_name
from hf_ocrpost.models.locations import AUTO, is_auto
from hf_ocrpost.text.passages import Chunk

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector


class Choice(NamedTuple):
    """Without a corrector, the file is left as it is. Without a `name`, it goes by the models in the `tally`."""

    corrector: "Corrector | None"
    name: str | None
    tally: LanguageTally | None = None

    @property
    def shares(self) -> Sequence[Share]:
        return self.tally.shares if self.tally else ()

    def name_for(self, document: str | None = None) -> str:
        """What a layout file records, once its chunks have been read."""
        return self.tally.name(document) if self.tally and self.name is None else self.name or ""


class Correctors(Protocol):
    """`digest` covers all that decides an output, besides the input. `alphabet` helps to detect a code page."""

    digest: str
    alphabet: str | None
    is_auto: bool = False

    def choose(self, source: Path, document: Document, opening: str) -> Choice:
        """`opening` is the first chunk of the text."""

    def digest_for(self, source: Path) -> str:
        """With anything else that this file's output depends on."""
        return self.digest


def choose_and_read(correctors: Correctors, source: Path, document: Document) -> tuple[Choice, Iterator[Chunk]]:
    """A stream can be read only once, so the chunk that decides is put back."""
    opening, chunks = read_opening(document)
    choice = correctors.choose(source, document, opening)
    tally = LanguageTally(choice.corrector.router, source, document) if choice.corrector else None
    return choice._replace(tally=tally), tally.read(chunks) if tally else chunks


class Models(Correctors):
    """One corrector for all the files, by default that which chooses among the packaged models."""

    def __init__(self, model: str | None, options: JobOptions) -> None:
        from hf_ocrpost.correction.system import FOREIGN_TEXT

        model = AUTO if model is None else model
        self.is_auto = is_auto(model)
        if self.is_auto and (refused := [name for name in FOR_ONE_MODEL if getattr(options, name)]):
            flag = refused[0].replace("factors", "factor")
            raise InputError(f"--{flag} is for a particular model; name it with --model")
        corrector = load_corrector(model, options)
        # The job's own notice says more.
        corrector.router.warnings.discard(FOREIGN_TEXT)
        self._choice = Choice(corrector, None if self.is_auto else model_name(model))
        self.digest, self.alphabet = digest_options(model, options, corrector), corrector.alphabet

    def choose(self, source: Path, document: Document, opening: str) -> Choice:
        return self._choice
