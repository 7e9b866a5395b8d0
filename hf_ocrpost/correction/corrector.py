"""Text in, corrected text and its edits out, for any source of edits. Importing this does not load torch."""

import copy
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, chain
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from hf_ocrpost.correction.assembly import (
    build_system,
    connect_to_server,
    load_on_device,
    route_by_language,
    warn_if_unhelpful,
)
from hf_ocrpost.correction.cascade import DEFAULT_SCREEN_THRESHOLD, Cascade
from hf_ocrpost.correction.guard import keep_cut_edges, keep_margins
from hf_ocrpost.correction.keep import KeepList, KeepSource
from hf_ocrpost.correction.options import CORRECTOR_OPTIONS, CorrectorOptions, corrector_keywords
from hf_ocrpost.correction.routing import OneModel, Router
from hf_ocrpost.correction.rows import correct_batch, correct_rows, correct_table
from hf_ocrpost.correction.system import System
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.locations import check_hub_options, is_auto
from hf_ocrpost.models.settings import check_factors, parse_factors
from hf_ocrpost.text.edits import Correction, Edit, apply_edits
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.markup import group_fenced_lines
from hf_ocrpost.text.normalization import map_edits_to_original, matching_normalizer, to_nfc
from hf_ocrpost.text.passages import BLOCK_CHARACTERS, Chunk, Passage, batch_by_size, split_windows

if TYPE_CHECKING:
    from datasets import Dataset
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

LineWithEnding = tuple[str, str]

_BLOCKS_AT_ONCE = 2


class Block(NamedTuple):
    """Lines that are read together: as they were given, and as the guard and the model get them."""

    lines: list[LineWithEnding]
    passage: Passage
    languages: np.ndarray | None = None


class Corrector:
    """Corrects text with a trained model. An option that is left out has the value that was saved with the model.

    Args:
        model: A loaded model, which may have a PEFT adapter. To load one by name, use `from_pretrained`.
        tokenizer: The model's tokenizer, if it is an encoder-decoder or a decoder-only model.
        threshold: Make only edits with at least this confidence, from 0 to 1.
        batch_size: How many lines a neural model reads at once. Lower it if memory runs out.
        unrelated_lines: Whether to read each line alone, as for lines sampled at random.
        precision: For an encoder-decoder: "fp32", "bf16", "int8", or "auto" for the fastest on this hardware. A
            decoder-only model or a rescorer takes all but "int8".
        screen: For either of those: a fast model, or its name, that reads first and passes on only doubtful lines.
        screen_threshold: Pass on the lines in which the screen expects this many wrong characters. By default 0.5.
        factors: Metadata of the text, for a model that was trained with it, such as `{"period": 1850}`.
        keep: A file or a list of what must not change: words, `/patterns/`, and edits such as `& -> a`.
        rescorer: For a tagger or a noisy-channel model: the folder or Hub id of a causal language model, which reads
            the text and searches for better words. It is far slower, and should know the text's language.
        prompt: For a decoder-only model: what it is asked, with `{text}` where the line goes. If the model has a chat
            template, this is the user's message.

    Example:
        >>> from hf_ocrpost import Corrector
        >>> corrector = Corrector.from_pretrained("icelandic")
        >>> correction = corrector.correct("og pað var gott veður í gær")
        >>> correction.text
        'og það var gott veður í gær'
        >>> [(edit.start, edit.before, edit.after) for edit in correction.edits]
        [(3, 'p', 'þ')]
    """

    def __init__(
        self,
        model: "PreTrainedModel | System | Router",
        tokenizer: "PreTrainedTokenizerBase | None" = None,
        *,
        threshold: float | None = None,
        batch_size: int | None = None,
        unrelated_lines: bool | None = None,
        precision: str | None = None,
        screen: "str | os.PathLike[str] | Corrector | None" = None,
        screen_threshold: float | None = None,
        factors: Mapping[str, object] | None = None,
        keep: KeepSource | None = None,
        rescorer: str | os.PathLike[str] | None = None,
        prompt: str | None = None,
    ) -> None:
        options = _options_among(locals())
        self._precision: str | None = None
        self._factors = parse_factors(factors)
        self._checked_factors = set(self._factors)
        # `router` is for the rest of the package. It is not public.
        if isinstance(model, Router):
            self.router: Router = model
            self._precision = precision
            return
        system, self._precision = build_system(model, tokenizer, options)
        check_factors(system.settings.factors, self._factors)
        system = system.with_settings(threshold=threshold, unrelated_lines=unrelated_lines).with_factors(self._factors)
        if prompt is not None:
            system = replace(system, proposer=system.proposer.with_prompt(prompt))
        if screen is not None:
            if not isinstance(screen, Corrector):
                device = str(getattr(model, "device", "cpu"))
                screen = Corrector.from_pretrained(screen, device=device, batch_size=batch_size)
            first = replace(screen.with_factors(factors).system, keep=KeepList())
            level = DEFAULT_SCREEN_THRESHOLD if screen_threshold is None else screen_threshold
            system = replace(system, proposer=Cascade(system.proposer, system.settings.alphabet, first, level))
        self.system = system if keep is None else replace(system, keep=KeepList.read(keep))

    @classmethod
    def from_pretrained(
        cls,
        name: str | os.PathLike[str],
        *,
        threshold: float | None = None,
        device: str | None = None,
        endpoint: str | None = None,
        answers: str | os.PathLike[str] | None = None,
        revision: str | None = None,
        batch_size: int | None = None,
        unrelated_lines: bool | None = None,
        precision: str | None = None,
        screen: "str | os.PathLike[str] | Corrector | None" = None,
        screen_threshold: float | None = None,
        factors: Mapping[str, object] | None = None,
        keep: KeepSource | None = None,
        rescorer: str | os.PathLike[str] | None = None,
        prompt: str | None = None,
        **hub: Any,
    ) -> "Corrector":
        """Loads a model.

        Args:
            name: The folder or Hub id of a model or a PEFT adapter, or the name of a model that ships in the package.
                With "auto", each passage gets the packaged model of its language, which is loaded when first needed.
            device: Such as "cpu", "cuda" or "cuda:1". By default a GPU, if there is one.
            endpoint: The address of an OpenAI-compatible server, whose model `name` is asked. Any key is read from
                $OCRPOST_API_KEY, and `batch_size` is the number of requests at once.
            answers: The folder in which that server's answers are kept and reused. By default it is in your cache.
            revision: A branch, tag or commit on the Hub.
            threshold, batch_size, unrelated_lines, precision, screen, screen_threshold, factors, keep, rescorer:
                As for `Corrector`.
            prompt: As for `Corrector`.
            hub: `token`, `cache_dir`, `subfolder`, `local_files_only` and `force_download`, as in transformers.

        Returns:
            A corrector that runs the model.
        """
        options = _options_among(locals())
        if endpoint is not None:
            check_hub_options(hub)
            others = hub | {"device": device, "revision": revision}
            return cls(connect_to_server(name, endpoint, answers, options, others))
        if answers is not None:
            raise InputError("a folder of answers is only for a model on a server; add its endpoint, or leave it out")
        if is_auto(name):
            check_hub_options(hub)
            router, resolved = route_by_language(options, device)
            return cls(router, precision=resolved)
        model, tokenizer = load_on_device(name, device, hub | {"revision": revision})
        warn_if_unhelpful(model)
        return cls(model, tokenizer, **corrector_keywords(options))

    def with_factors(self, factors: Mapping[str, object] | None) -> Self:
        """Prepares for a text with other metadata, without loading the model again.

        Args:
            factors: Such as `{"period": 1850}`. Names that the model was not trained with are ignored, and values that
                this corrector was made with take precedence.

        Returns:
            A corrector that shares this one's model.
        """
        known = {name: value for name, value in parse_factors(factors) if name in self.factor_names}
        if not known:
            return self
        unchecked = tuple(factor for factor in known.items() if factor not in self._checked_factors)
        check_factors(self.system.settings.factors, unchecked)
        self._checked_factors.update(unchecked)
        return self._with_system(self.system.with_factors(parse_factors(known | dict(self._factors))))

    def with_generation(self, **options: Any) -> "Corrector":
        """Changes how an encoder-decoder or a decoder-only model decodes.

        Args:
            options: Options of transformers' `generate`, such as `num_beams`, or a `prefix` to put before each input.

        Returns:
            A corrector that shares this one's model.
        """
        prefix = options.pop("prefix", None)
        return self._with_system(replace(self.system, proposer=self.system.proposer.with_generation(options, prefix)))

    @property
    def system(self) -> System:
        """For the rest of the package, where it needs one model. It is not public."""
        return self.router.only_system()

    @system.setter
    def system(self, system: System) -> None:
        self.router = OneModel(system)

    @property
    def factor_names(self) -> list[str]:
        """The metadata columns that `correct_dataset` gives the model. Pass them to `load_pairs` as `keep`."""
        return self.router.factor_names

    @property
    def keep(self) -> tuple[str, ...]:
        """The entries of the list of what must not change."""
        return self.router.keep.entries

    @property
    def threshold(self) -> float | None:
        """The confidence that an edit needs. With "auto" it is None, unless one was given for all the models."""
        return self.router.threshold

    @property
    def precision(self) -> str | None:
        """The precision in use, with "auto" resolved, or None if the model runs as it was saved."""
        return self._precision

    @property
    def usage(self) -> dict[str, int] | None:
        """With an `endpoint`, the counts of `requests`, `prompt_tokens`, `completion_tokens` and answers `reused`."""
        return self.system.usage if isinstance(self.router, OneModel) else None

    @property
    def alphabet(self) -> str | None:
        """The characters that the model saw in training, or None for a model trained elsewhere."""
        return self.router.alphabet

    def correct(self, text: str) -> Correction:
        """Corrects one text.

        Args:
            text: Any number of lines. Whole pages are corrected better than single lines.

        Returns:
            A `Correction`, with the corrected `text` and its `edits`.
        """
        return self.correct_many([text])[0]

    def correct_many(self, texts: Iterable[str | Chunk]) -> list[Correction]:
        """Gives the same as `correct` on each text, but faster.

        Args:
            texts: Strings that have nothing to do with each other, such as pages.

        Returns:
            A `Correction` for each text.
        """
        chunks = [text if isinstance(text, Chunk) else Chunk(text) for text in check_strings(texts, or_chunks=True)]
        blocks = ((owner, block) for owner, chunk in enumerate(chunks) for block in _blocks_of(chunk))
        edits: list[list[Edit]] = [[] for _ in chunks]
        offsets = [0] * len(chunks)
        for owner, correction in self._correct_blocks(blocks):
            edits[owner] += [edit.shifted(offsets[owner]) for edit in correction.edits]
            offsets[owner] += len(correction.source)
        kept = zip(chunks, map(keep_cut_edges, chunks, edits), strict=True)
        return [Correction(apply_edits(chunk.text, own), own, chunk.text) for chunk, own in kept]

    def correct_stream(self, lines: Iterable[str]) -> Iterator[Correction]:
        """Corrects one text of any size in constant memory.

        Args:
            lines: Lines with their endings, such as an open file.

        Yields:
            A `Correction` for each block of lines. Its offsets count from the start of that block.
        """
        blocks = split_blocks(line for given in check_strings(lines) for line in split_lines(given))
        for _, correction in self._correct_blocks((0, block) for block in blocks):
            yield correction

    def correct_lines(self, lines: Iterable[str], *, documents: Iterable[str | None] | None = None) -> list[str]:
        """Corrects rows that are lines of documents. Neighbouring rows of one document are read together.

        Args:
            lines: The rows, without line endings.
            documents: The name of each row's document. By default all rows are of one document.

        Returns:
            The corrected text of each row.
        """
        return [row.text for row in correct_rows(self, list(check_strings(lines)), documents=documents)]

    def correct_dataset(self, dataset: "Dataset") -> list[str]:
        """Corrects the column `ocr` of a data set.

        Args:
            dataset: As `load_pairs` gives. Its `document` column, and those in `factor_names`, are used if present.

        Returns:
            The corrected text of each row.
        """
        return [row.text for row in correct_table(self, dataset)]

    def __call__(self, batch: Any, *, column: str | None = None, output_column: str = "corrected") -> dict[str, Any]:
        """Corrects a column, for `Dataset.map(corrector, batched=True)`. Each row is a text of its own, such as a page.

        Args:
            batch: Columns by their names. Those in `factor_names` are used if present. An empty cell stays empty.
            column: The column to correct. By default `ocr`, or else `text`.
            output_column: The column to add or replace.

        Returns:
            That column, by its name.
        """
        return {output_column: correct_batch(self, batch, column)}

    def raw_outputs(self, texts: Iterable[str]) -> list[str]:
        """Runs an encoder-decoder or a decoder-only model with no guard and no threshold, as papers score it.

        The output may loop, drop words or change numbers, so use it for measuring, and not on a collection.

        Args:
            texts: Strings of any number of lines.

        Returns:
            What the model itself writes for each text.
        """
        settings = self.system.settings
        if settings.unit != "line":
            raise InputError("raw output is only for models that translate whole lines; leave it out")
        texts = list(map(to_nfc, check_strings(texts)))
        spans = [list(_window_spans(text, settings.window)) for text in texts]
        pieces = [text[start:end] for text, own in zip(texts, spans, strict=True) for start, end in own]
        written = (" ".join(output.splitlines()) for output in self.system.proposer.rewrite(pieces))
        return [
            apply_edits(text, [Edit(start, end, text[start:end], next(written)) for start, end in own])
            for text, own in zip(texts, spans, strict=True)
        ]

    def _with_system(self, system: System) -> Self:
        other = copy.copy(self)
        other.system = system
        return other

    def _correct_blocks(self, blocks: Iterable[tuple[int, Block]]) -> Iterator[tuple[int, Correction]]:
        for batch in batch_by_size(blocks, lambda b: _count_characters(b[1]), _BLOCKS_AT_ONCE * BLOCK_CHARACTERS):
            accepted = self._accept([block for _, block in batch])
            for (owner, block), own in zip(batch, accepted, strict=True):
                yield owner, _apply(block, own)

    def _accept(self, blocks: Sequence[Block]) -> list[dict[int, list[Edit]]]:
        """The edits to each line of each block. A system reads all the lines that a block has for it as one text."""
        foreign: defaultdict[int, dict[int, np.ndarray]] = defaultdict(dict)
        for row, block in enumerate(blocks):
            for index, is_foreign in self.router.split(block.passage, block.languages):
                foreign[index][row] = is_foreign
        accepted: list[dict[int, list[Edit]]] = [{} for _ in blocks]
        for index, by_row in foreign.items():
            system = self.router.system(index)
            found = system.find_edits([blocks[row].passage for row in by_row], list(by_row.values()))
            system.warn_of_short_text(found)
            for row, own in zip(by_row, found, strict=True):
                others = [other for other, rows in foreign.items() if other != index and row in rows]
                accepted[row] |= self.router.spare_shared_words(blocks[row].passage, system.accept(own), others)
        return accepted


def _apply(block: Block, accepted: Mapping[int, list[Edit]]) -> Correction:
    starts = list(accumulate(map(_size, block.lines), initial=0))
    source = "".join(content + ending for content, ending in block.lines)
    normalize = matching_normalizer(source)
    edits: list[Edit] = []
    for line in sorted(accepted):
        trimmed = keep_margins(block.passage[line], accepted[line])
        edits += [
            edit.shifted(starts[line]) for edit in map_edits_to_original(block.lines[line][0], trimmed, normalize)
        ]
    return Correction(apply_edits(source, edits), edits, source)


def _blocks_of(chunk: Chunk) -> Iterator[Block]:
    for block in split_blocks(split_lines(chunk.text), chunk.document, chunk.first_line):
        if chunk.languages is None:
            yield block
        else:
            start = block.passage.line_numbers[0] - chunk.first_line
            yield block._replace(languages=np.array(chunk.languages[start : start + len(block.lines)]))


def split_blocks(lines: Iterable[LineWithEnding], document: str | None = None, first_line: int = 0) -> Iterator[Block]:
    # Measured as the model reads them, so that CRLF and NFD do not move the bounds and with them the confidences.
    runs = group_fenced_lines(lines, itemgetter(0))
    for batch in batch_by_size(runs, lambda run: sum(len(to_nfc(line[0])) + 1 for line in run), BLOCK_CHARACTERS):
        own = list(chain(*batch))
        yield Block(own, Passage.from_lines([to_nfc(content) for content, _ in own], document, first_line))
        first_line += len(own)


def _options_among(arguments: Mapping[str, Any]) -> CorrectorOptions:
    if not isinstance(screen := arguments["screen"], str | os.PathLike | Corrector | None):
        raise InputError(f"expected a model's name or a Corrector as the screen, found {type(screen).__name__}")
    return CorrectorOptions(**{name: arguments[name] for name in CORRECTOR_OPTIONS})


def _window_spans(text: str, limit: int) -> Iterator[tuple[int, int]]:
    offset = 0
    for line in split_lines(text):
        yield from ((offset + start, offset + end) for start, end in split_windows(line[0], limit))
        offset += _size(line)


def _size(line: LineWithEnding) -> int:
    return len(line[0]) + len(line[1])


def _count_characters(block: Block) -> int:
    return sum(map(len, block.passage.lines)) + len(block.lines)


def check_strings(texts: Iterable[Any], *, or_chunks: bool = False) -> Iterator[Any]:
    if isinstance(texts, str):
        raise InputError("expected several strings, found one; put it in a list")
    for index, text in enumerate(texts):
        if not isinstance(text, str) and not (or_chunks and isinstance(text, Chunk)):
            raise InputError(f"expected text, found {type(text).__name__} at index {index}; pass strings only")
        yield text
