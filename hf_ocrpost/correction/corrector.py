"""Text in, corrected text and its edits out, for a model of any family."""

import copy
import logging
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, chain
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from hf_ocrpost.correction.candidates import BLOCK_CHARACTERS, Candidates, find_candidates
from hf_ocrpost.correction.cascade import DEFAULT_SCREEN_THRESHOLD, Cascade
from hf_ocrpost.correction.confidence import Confidence
from hf_ocrpost.correction.guard import with_margins_kept
from hf_ocrpost.correction.keep import KeepList, KeepSource
from hf_ocrpost.correction.rows import correct_rows, correct_table
from hf_ocrpost.correction.systems import proposer_of
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.factors import as_factors, check_factors
from hf_ocrpost.models.loading import family_of, load_model
from hf_ocrpost.models.methods import COMPOSITE, SEQ2SEQ
from hf_ocrpost.models.proposer import Proposer
from hf_ocrpost.models.seq2seq.precision import check_precision, chosen_precision, in_precision
from hf_ocrpost.models.seq2seq.proposer import Seq2SeqProposer
from hf_ocrpost.models.seq2seq.searches import checked_generation_options
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.noise.checks import number_up_to, whole_number
from hf_ocrpost.text.composition import composed, edits_for_original, own_form
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.markup import between_fences
from hf_ocrpost.text.windows import batched_by_size, windows

if TYPE_CHECKING:
    from datasets import Dataset

logger = logging.getLogger(__name__)

Line = tuple[str, str]
_BLOCKS_AT_ONCE = 4
_FOREIGN_TEXT = "Some of the text does not look like the model's language, and is left as it is."
_SHORT_TEXT = "A text of a word or so is too short to judge, and is left as it is. Give it with the words around it."


@dataclass(frozen=True)
class Correction:
    """`text` is `source` with `edits` applied."""

    text: str
    edits: list[Edit]
    source: str


class Corrector:
    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase | None = None,
        *,
        threshold: float | None = None,
        batch_size: int | None = None,
        unrelated_lines: bool | None = None,
        precision: str | None = None,
        screen: "str | os.PathLike[str] | Corrector | None" = None,
        screen_threshold: float | None = None,
        factors: Mapping[str, object] | None = None,
        keep: KeepSource | None = None,
    ) -> None:
        """Options left out are the ones saved with the model. `precision` and `screen` are for encoder-decoders.

        `factors` tells a model that was trained with some what is known of the text, such as {"period": 1850}.
        `keep` is a file or a list of what must not change: words, `/patterns/`, and edits such as `& -> a`.
        """
        if not isinstance(model, torch.nn.Module):
            raise InputError(f"expected a loaded model, found {type(model).__name__}; use Corrector.from_pretrained")
        _check_options(threshold, batch_size, precision, screen, screen_threshold)
        _check_speed_options(model, precision, screen)
        saved = Settings.of(model.config)
        self._settings = replace(
            saved,
            threshold=saved.threshold if threshold is None else threshold,
            unrelated_lines=saved.unrelated_lines if unrelated_lines is None else unrelated_lines,
        )
        self._confidence, self._keep = Confidence(saved.calibration), KeepList.read(keep)
        # Shared with the copies that are made for other factors and searches.
        self._notices = {_FOREIGN_TEXT, _SHORT_TEXT}
        self.reads_batches = family_of(model.config) in (SEQ2SEQ, COMPOSITE, "words")
        self._precision = None
        if precision is not None and family_of(model.config) == SEQ2SEQ:
            self._precision = chosen_precision(model, precision)
            model = in_precision(model, self._precision)
        check_factors(saved.factors, as_factors(factors))
        self._proposer_with: Callable[..., Any] = partial(proposer_of, model.eval(), tokenizer, batch_size=batch_size)
        self._factors = as_factors(factors)
        self._checked = set(self._factors)
        self._proposer = self._model_proposer = self._proposer_with(factors=self._factors)
        if screen is not None:
            if not isinstance(screen, Corrector):
                screen = Corrector.from_pretrained(screen, device=str(model.device), batch_size=batch_size)
            screen = screen._with_factors(factors)
            doubt = DEFAULT_SCREEN_THRESHOLD if screen_threshold is None else screen_threshold
            self._proposer = Cascade(self._proposer, saved.alphabet, screen._proposer, screen._settings, doubt)

    @classmethod
    def from_pretrained(
        cls,
        name: str | os.PathLike[str],
        *,
        threshold: float | None = None,
        device: str | None = None,
        revision: str | None = None,
        batch_size: int | None = None,
        unrelated_lines: bool | None = None,
        precision: str | None = None,
        screen: "str | os.PathLike[str] | Corrector | None" = None,
        screen_threshold: float | None = None,
        factors: Mapping[str, object] | None = None,
        keep: KeepSource | None = None,
        **hub: Any,
    ) -> "Corrector":
        """`name` is a folder, a Hub id, or the name of a model that ships in the package.

        `hub` is any of `token`, `cache_dir`, `subfolder`, `local_files_only` and `force_download`, as in transformers.
        """
        _check_options(threshold, batch_size, precision, screen, screen_threshold)
        target = checked_device(device)
        model, tokenizer = load_model(name, revision=revision, **hub)
        warn_if_useless(model)
        return cls(
            model.to(target),
            tokenizer,
            threshold=threshold,
            batch_size=batch_size,
            unrelated_lines=unrelated_lines,
            precision=precision,
            screen=screen,
            screen_threshold=screen_threshold,
            factors=factors,
            keep=keep,
        )

    def _with_factors(self, factors: Mapping[str, object] | None) -> "Corrector":
        """The same, for another text. Factors that the model lacks are ignored, and those that it was made with win."""
        known = {name: value for name, value in as_factors(factors) if name in self.factor_names}
        if not known:
            return self
        check_factors(self._settings.factors, tuple(each for each in known.items() if each not in self._checked))
        self._checked.update(known.items())
        other = copy.copy(self)
        other._use(self._proposer_with(factors=as_factors(known | dict(self._factors))))
        return other

    def with_generation(self, **options: Any) -> "Corrector":
        """The same encoder-decoder, searching with these options of `generate`, or reading with a `prefix`."""
        prefix = options.pop("prefix", None)
        generation, other = checked_generation_options(options), copy.copy(self)
        self._encoder_decoder(min(generation, default="prefix"))

        def proposer_with(**keywords: Any) -> Proposer:
            proposer = self._proposer_with(**keywords)
            proposer.generation, proposer.prefix = generation, proposer.prefix if prefix is None else prefix
            return proposer

        other._proposer_with = proposer_with
        other._use(proposer_with(factors=self._factors))
        return other

    def _use(self, proposer: Proposer) -> None:
        self._model_proposer = proposer
        self._proposer = replace(self._proposer, proposer=proposer) if isinstance(self._proposer, Cascade) else proposer

    def _encoder_decoder(self, option: str) -> Seq2SeqProposer:
        if not isinstance(self._model_proposer, Seq2SeqProposer):
            raise InputError(f"{option} is only for encoder-decoders; leave it out")
        return self._model_proposer

    @property
    def factor_names(self) -> list[str]:
        """The columns that `correct_dataset` tells the model, for `load_pairs` to keep."""
        return self._settings.factor_names

    @property
    def keep(self) -> tuple[str, ...]:
        """The entries of the list of what must not change."""
        return self._keep.entries

    @property
    def threshold(self) -> float:
        return self._settings.threshold

    @property
    def precision(self) -> str | None:
        """What the option came to on this hardware, or None if the model runs as it was saved."""
        return self._precision

    @property
    def alphabet(self) -> str | None:
        """The characters that the model saw in training, or None for a model trained elsewhere."""
        return self._settings.alphabet

    def correct(self, text: str) -> Correction:
        return self.correct_many([text])[0]

    def correct_many(self, texts: Iterable[str]) -> list[Correction]:
        """The same as `correct` on each text, but batched."""
        texts = list(_strings(texts))
        blocks = ((owner, block) for owner, text in enumerate(texts) for block in blocks_of_lines(split_lines(text)))
        edits: list[list[Edit]] = [[] for _ in texts]
        offsets = [0] * len(texts)
        for owner, correction in self._correct_blocks(blocks):
            edits[owner] += [edit.shifted(offsets[owner]) for edit in correction.edits]
            offsets[owner] += len(correction.source)
        return [Correction(apply_edits(text, found), found, text) for text, found in zip(texts, edits, strict=True)]

    def correct_stream(self, lines: Iterable[str]) -> Iterator[Correction]:
        """Correct one text of any size in flat memory: lines with their endings in, blocks of lines out."""
        blocks = blocks_of_lines(line for given in _strings(lines) for line in split_lines(given))
        for _, correction in self._correct_blocks((0, block) for block in blocks):
            yield correction

    def correct_lines(self, lines: Iterable[str], *, documents: Iterable[str | None] | None = None) -> list[str]:
        """Correct the rows of a data set. Neighbouring rows of one document are read together."""
        return [row.text for row in correct_rows(self, list(_strings(lines)), documents=documents)]

    def correct_dataset(self, dataset: "Dataset") -> list[str]:
        """Correct the column `ocr`, with the documents and the model's factors from those columns that it has."""
        return [row.text for row in correct_table(self, dataset)]

    def raw_outputs(self, texts: Iterable[str]) -> list[str]:
        """What an encoder-decoder itself writes, with no guard and no threshold, as papers score it.

        It may loop, drop words or change numbers, so it is for measuring, and not for a collection.
        """
        proposer = self._encoder_decoder("raw output")
        if self._settings.unit != "line":
            raise InputError("raw output is only for models that translate whole lines; leave it out")
        texts = list(map(composed, _strings(texts)))
        spans = [list(_window_spans(text, self._settings.window)) for text in texts]
        pieces = [text[start:end] for text, own in zip(texts, spans, strict=True) for start, end in own]
        written = (" ".join(output.splitlines()) for output in proposer.rewrite(pieces))
        return [
            apply_edits(text, [Edit(start, end, text[start:end], next(written)) for start, end in own])
            for text, own in zip(texts, spans, strict=True)
        ]

    def _correct_blocks(self, blocks: Iterable[tuple[int, list[Line]]]) -> Iterator[tuple[int, Correction]]:
        for batch in batched_by_size(blocks, lambda b: sum(map(_size, b[1])), _BLOCKS_AT_ONCE * BLOCK_CHARACTERS):
            documents = [[composed(content) for content, _ in block] for _, block in batch]
            found = find_candidates(self._proposer, self._settings, documents, self._keep)
            self._tell_of_spared_text(found)
            for (owner, block), candidates in zip(batch, found, strict=True):
                yield owner, self._written(block, candidates)

    def _tell_of_spared_text(self, found: Iterable[Candidates]) -> None:
        for each in found:
            for notice, applies in ((_FOREIGN_TEXT, each.foreign_lines), (_SHORT_TEXT, each.is_spared_as_short)):
                if applies and notice in self._notices:
                    self._notices.discard(notice)
                    logger.warning(notice)

    def _written(self, block: list[Line], candidates: Candidates) -> Correction:
        accepted = defaultdict(list)
        for line, edit in candidates.judged(self._confidence):
            if edit.confidence >= self.threshold:
                accepted[line].append(edit)
        starts = list(accumulate(map(_size, block), initial=0))
        source = "".join(content + ending for content, ending in block)
        edits: list[Edit] = []
        form = own_form(source)
        for line, chosen in accepted.items():
            content = block[line][0]
            trimmed = with_margins_kept(composed(content), chosen)
            carried = edits_for_original(content, trimmed, form)
            edits += [edit.shifted(starts[line]) for edit in carried]
        return Correction(apply_edits(source, edits), edits, source)


def without_notices(corrector: Corrector) -> Corrector:
    """For validation, which makes many and reads the same text with each."""
    corrector._notices.clear()
    return corrector


def warn_if_useless(model: PreTrainedModel) -> None:
    if Settings.of(model.config).beats_input is False:
        logger.warning(
            "THIS MODEL DID NOT BEAT ITS INPUT on validation, so it changes nothing unless a threshold is given. "
            "Train it for longer, or on more corrected or clean text."
        )


def _window_spans(text: str, limit: int) -> Iterator[tuple[int, int]]:
    offset = 0
    for line in split_lines(text):
        yield from ((offset + start, offset + end) for start, end in windows(line[0], limit))
        offset += _size(line)


def _size(line: Line) -> int:
    return len(line[0]) + len(line[1])


def blocks_of_lines(lines: Iterable[Line]) -> Iterator[list[Line]]:
    # Measured as the model reads them, so that CRLF and NFD do not move the bounds and with them the confidences.
    runs = between_fences(lines, itemgetter(0))
    batches = batched_by_size(runs, lambda run: sum(len(composed(line[0])) + 1 for line in run), BLOCK_CHARACTERS)
    return (list(chain(*batch)) for batch in batches)


def _strings(texts: Iterable[str]) -> Iterator[str]:
    if isinstance(texts, str):
        raise InputError("expected several strings, found one; call correct(), or put it in a list")
    for index, text in enumerate(texts):
        if not isinstance(text, str):
            raise InputError(f"expected text, found {type(text).__name__} at index {index}; pass strings only")
        yield text


def _check_speed_options(model: PreTrainedModel, precision: str | None, screen: object) -> None:
    if (screen is not None or precision in ("bf16", "int8")) and (family := family_of(model.config)) != SEQ2SEQ:
        option = "a screen" if screen is not None else f"precision {precision}"
        raise InputError(f"expected an encoder-decoder with {option}, found a {family} model; drop the option")


def _check_options(
    threshold: float | None, batch_size: int | None, precision: str | None, screen: object, doubt: float | None
) -> None:
    check_precision(precision)
    if not isinstance(screen, str | os.PathLike | Corrector | None):
        raise InputError(
            f"expected a model's name or a Corrector as the screen, found {type(screen).__name__}; pass one"
        )
    if doubt is not None and screen is None:
        raise InputError("expected a screen with a screen threshold, found none; name one, or drop the threshold")
    if doubt is not None:
        number_up_to(1, doubt, "screen_threshold", "try 0.3 to send more lines on")
    if threshold is not None:
        number_up_to(1, threshold, "threshold", "try 0.9 for fewer and surer edits")
    if batch_size is not None:
        whole_number(batch_size, "batch_size", least=1)


def checked_device(name: str | None) -> torch.device:
    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"expected a device that this machine has, found {name!r}; try cpu") from None
