"""Which corrector each file of a job gets: the model that was named, or the packaged one for the file's language."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

from hf_ocrpost.correction.keep import KeepList
from hf_ocrpost.errors import InputError
from hf_ocrpost.files.documents import Document, read_opening
from hf_ocrpost.files.folders import summarize
from hf_ocrpost.files.inputs import STANDARD_STREAM
from hf_ocrpost.files.ownership import file_digest
from hf_ocrpost.jobs.options import JobOptions, digest_options, load_corrector, output_options
from hf_ocrpost.jobs.state import model_name, settings_digest
from hf_ocrpost.text.passages import Chunk

if TYPE_CHECKING:
    from hf_ocrpost.correction.corrector import Corrector

logger = logging.getLogger(__name__)

# In place of a model's name. Both are stored in job state.
OTHER_LANGUAGE, NO_WORDS = "(another language)", "(no words)"
_FILES_NAMED = 20


class Choice(NamedTuple):
    """Without a corrector, the file is left as it is. A layout file records `name`."""

    corrector: "Corrector | None"
    name: str


class Correctors(Protocol):
    """`digest` covers all that decides an output, besides the input. `alphabet` helps to detect a code page."""

    digest: str
    alphabet: str | None

    def choose(self, source: Path, document: Document, opening: str) -> Choice:
        """`opening` is the first chunk of the text."""

    def digest_for(self, source: Path) -> str:
        """With anything else that this file's output depends on."""
        return self.digest


def choose_and_read(correctors: Correctors, source: Path, document: Document) -> tuple[Choice, Iterator[Chunk]]:
    """A stream can be read only once, so the chunk that decides is put back."""
    opening, chunks = read_opening(document)
    return correctors.choose(source, document, opening), chunks


class NamedModel(Correctors):
    def __init__(self, model: str, options: JobOptions) -> None:
        corrector = load_corrector(model, options)
        self._choice = Choice(corrector, model_name(model))
        self.digest, self.alphabet = digest_options(model, options, corrector), corrector.alphabet

    def choose(self, source: Path, document: Document, opening: str) -> Choice:
        return self._choice


class ByLanguage(Correctors):
    """Each model is loaded when a file first needs it."""

    def __init__(self, options: JobOptions) -> None:
        from hf_ocrpost.models.packaged import list_packaged

        for name in ("factors", "rescorer", "screen", "precision", "prompt"):
            if getattr(options, name):
                raise InputError(
                    f"--{name.replace('factors', 'factor')} is for a particular model; name it with --model"
                )
        if options.device is not None:
            from hf_ocrpost.models.devices import runs_on_cpu

            runs_on_cpu(options.device)
        self._options, models = options, list_packaged()
        self._loaded: dict[str, Corrector] = {}
        self.alphabet = "".join(sorted(set().union(*(model.alphabet for model in models))))
        # A model's calibration is in its config, so that changes whenever its weights do.
        identities = {model.name: file_digest(model.folder / "config.json") for model in models}
        keep = None if options.keep is None else KeepList.read(options.keep).entries
        self.digest = settings_digest(models=identities, **output_options(options, keep=keep))

    def choose(self, source: Path, document: Document, opening: str) -> Choice:
        from hf_ocrpost.models.packaged import choose_packaged, sample_words

        if not len((words := sample_words(opening)).starts):
            return Choice(None, NO_WORDS)
        if (model := choose_packaged(words)) is None:
            return Choice(None, OTHER_LANGUAGE)
        if model.name not in self._loaded:
            self._loaded[model.name] = load_corrector(str(model.folder), self._options)
        return Choice(self._loaded[model.name], model.name)


def load_correctors(model: str | None, options: JobOptions) -> Correctors:
    return ByLanguage(options) if model is None else NamedModel(model, options)


@dataclass
class ChoiceLog:
    """Says which model each file got. After the first few files, it names only those at which the model changes."""

    counts: Counter[str] = field(default_factory=Counter)
    other_language: list[Path] = field(default_factory=list)
    _last: str = ""

    def note(self, source: Path, name: str) -> None:
        if name == OTHER_LANGUAGE:
            self.other_language.append(source)
        elif name != NO_WORDS:
            if name != self._last or self.counts.total() < _FILES_NAMED:
                logger.info(f"{_display_name(source)}: using the model {name}")
            self.counts[name] += 1
            self._last = name

    def finish(self) -> None:
        if self.counts.total() > _FILES_NAMED:
            logger.info(
                "files by model: " + "; ".join(f"{name} {count:,}" for name, count in self.counts.most_common())
            )
        if self.other_language:
            from hf_ocrpost.models.locations import packaged_names

            names = summarize([_display_name(path) for path in self.other_language])
            logger.warning(
                f"Left as it is, since it does not read as any of {', '.join(packaged_names())}: {names}.\n"
                "If it is one of those, name it with --model. For another language, train a model on clean text:\n"
                "  hf-ocrpost train --clean TEXT --print TESSERACT_LANGUAGE -o my-model"
            )


def _display_name(source: Path) -> str:
    return "standard input" if source == STANDARD_STREAM else str(source)
