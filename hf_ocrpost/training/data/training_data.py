"""The errors that training injects unless it is given an injector."""

import hashlib
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.lexicon.lexicon import lexicon_to_json
from hf_ocrpost.noise.confusions import Confusion, ConfusionTable
from hf_ocrpost.noise.extraction import count_occurrences
from hf_ocrpost.noise.injector import ErrorInjector, Injector
from hf_ocrpost.noise.wrapping import LineWrapper
from hf_ocrpost.text.edits import are_far_apart
from hf_ocrpost.training.config import PostCorrectionConfig
from hf_ocrpost.training.data.corpus import CleanText as CleanText
from hf_ocrpost.training.data.corpus import Corpus
from hf_ocrpost.training.data.pairs import WINDOW, Pair, PairedDocument, are_unrelated, factors_of, with_factors
from hf_ocrpost.training.glyphs import load_font

_TOO_FEW_TO_TRUST = 2


PASSAGE_LINES = 10
# The injector varies its noise every so many rows.
_INJECTOR_ROWS = 20
_SAMPLED_PASSAGES = 500
# So that a model also learns what to do where a factor is unknown.
_SHARE_OF_FACTORS_HIDDEN = 0.2


@dataclass(frozen=True)
class DataOptions:
    factors: tuple[str, ...] = ()
    unit: str | None = None
    glyphs: str | None = None
    error_share: float | None = None

    def __repr__(self) -> str:
        # This goes into the fingerprint of saved checkpoints, so it cannot follow the names in the code.
        return (
            f"Shaping(factors={self.factors!r}, unit={self.unit!r}, glyphs={self.glyphs!r}, "
            f"error_share={self.error_share!r})"
        )

    @classmethod
    def from_args(cls, args: PostCorrectionConfig, *, is_new: bool) -> "DataOptions":
        if args.glyphs and not is_new:
            raise InputError("expected a new model with glyphs, found one with trained embeddings; leave glyphs out")
        if args.glyphs:
            load_font(args.glyphs)
        return cls(tuple(args.factors), args.unit, args.glyphs, args.error_share)


def drop_error_free(pairs: Sequence[Pair], share: float | None, chance: random.Random) -> list[Pair]:
    """In order, without as many of the error-free ones as it takes. No example with an error is dropped."""
    right = [index for index, (ocr, truth) in enumerate(pairs) if ocr == truth]
    if share is None or len(right) == len(pairs):
        return list(pairs)
    wanted = round((len(pairs) - len(right)) * (1 - share) / share)
    dropped = set(chance.sample(right, max(len(right) - wanted, 0)))
    return [pair for index, pair in enumerate(pairs) if index not in dropped]


def default_injectors(table: ConfusionTable, truths: Sequence[str], seed: int) -> list[ErrorInjector]:
    """One as the table has it, and one that gives the rare confusions their turn: other pages have more of those."""
    in_truth = count_occurrences({row.ocr for row in table}, "\n".join(truths))
    rows = [row for row in table if not _may_be_spelling(row, in_truth[row.ocr])]
    trusted = ConfusionTable(rows, characters=table.characters) if rows else table
    return [ErrorInjector(trusted, weighting=weighting, seed=seed) for weighting in ("frequency", "log10")]


def _may_be_spelling(row: Confusion, ocr_side_in_truth: int) -> bool:
    """A corrector once typed `é` for the period's `je`. Injected into modern text, that would teach modernizing."""
    is_commoner = ocr_side_in_truth > (row.opportunities or 0)
    return row.count <= _TOO_FEW_TO_TRUST and len(row.ocr) > 1 and (row.ocr + row.truth).isalpha() and is_commoner


class TrainingData:
    """`clean` is for counting, and holds a sample of a large corpus. Passages come from all of it.

    `documents` is None for a family that needs no pairs. Then there are no passages either. `injected_pairs` got
    their errors beforehand, and take the place of those that are made during training.
    """

    def __init__(
        self,
        documents: Sequence[PairedDocument] | None,
        corpora: Sequence[Corpus],
        *,
        injector: Injector | None,
        unrelated_lines: bool | None,
        seed: int,
        lexicon: Lexicon | None = None,
        shaping: DataOptions | None = None,
        injected_pairs: Sequence[Pair] = (),
    ) -> None:
        self.injected_pairs = [(ocr, truth) for ocr, truth in injected_pairs if truth]
        self.lexicon, self.shaping = lexicon, shaping or DataOptions()
        self.documents = documents or []
        lines = [pair for document in self.documents for pair in document]
        self.pairs = [pair for pair in lines if pair[1] and not are_far_apart(*pair)]
        if documents is not None and (not lines or len(self.pairs) < len(lines) / 10):
            raise InputError(
                f"expected OCR lines that resemble their truth, found {len(self.pairs)} of {len(lines)} that do; "
                "check that the two sides are the same text"
            )
        self.truths = [truth for _, truth in lines if truth]
        self.unrelated_lines = are_unrelated(self.documents) if unrelated_lines is None else unrelated_lines
        self.seed = seed
        misread, meant = ([pair[side] for pair in self.pairs] for side in (0, 1))
        self.table = ConfusionTable.from_pairs({"ocr": misread, "truth": meant}) if meant else ConfusionTable(())
        if meant:
            if injector is None and not len(self.table):
                raise InputError("expected OCR with errors, found both sides the same; check that you gave both sides")
            self._injectors = [injector] if injector else default_injectors(self.table, meant, seed)
            self._wrapper = LineWrapper.from_pairs({"truth": meant}, seed=seed)
        self._left_out = len(lines) - len(self.pairs)
        self.factors = sorted({factor for document in self.documents for factor in factors_of(document[0])})
        if self.shaping.unit in (None, "line"):
            self.pairs = drop_error_free(self.pairs, self.shaping.error_share, random.Random(seed))
        self.has_given_errors = bool(meant and (injector or self.injected_pairs))
        self._corpora = corpora
        self.clean: list[CleanText] = [corpus.sample for corpus in self._corpora]
        self.clean_characters = sum(corpus.characters for corpus in self._corpora)
        self.hub_ids = [corpus.hub_id for corpus in self._corpora if corpus.hub_id]
        self._source_weights = [sum(map(len, meant)), *(each.characters * each.sample.weight for each in self._corpora)]
        self._real_passages = _Passages(self.pairs, f"{seed} epoch")
        self._injected_passages = _Passages(self.injected_pairs, f"{seed} injected epoch")

    @cached_property
    def texts(self) -> list[str]:
        """Every line of every side and source."""
        clean = (row for text, _ in self.clean for row in text.split("\n"))
        return [*(ocr for ocr, _ in self.counted_pairs), *self.truths, *clean, *chain(*self.injected_pairs)]

    @cached_property
    def counted_pairs(self) -> list[Pair]:
        """The pairs to count edits in: the real ones, and a sample of an injector's that may know other errors."""
        sample = range(_SAMPLED_PASSAGES if self.has_given_errors else 0)
        return self.pairs + [pair for number in sample for pair in self.injected(number)]

    def summary(self, validation: Sequence[PairedDocument]) -> str:
        injected = f"; lines with injected errors: {len(self.injected_pairs):,}" if self.injected_pairs else ""
        reading = "unrelated" if self.unrelated_lines else "running text"
        return (
            f"Lines to train on: {len(self.pairs):,}, read as {reading}; "
            f"left out as too unlike their truth: {self._left_out:,}; "
            f"to validate on: {sum(map(len, validation)):,}; characters of clean text: {self.clean_characters:,}"
            f"{injected}"
        )

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.pairs, self.clean, self.unrelated_lines, self.seed)).encode())
        digest.update(repr(self.pairs and self.injected(0)).encode())
        digest.update(repr(lexicon_to_json(self.lexicon)).encode() if self.lexicon else b"")
        digest.update(b"".join(corpus.digest for corpus in self._corpora))
        digest.update(repr(self.injected_pairs).encode() if self.injected_pairs else b"")
        if self.shaping != DataOptions():
            digest.update(repr((self.shaping, [factors_of(each[0]) for each in self.documents])).encode())
        return digest.hexdigest()

    def passage(self, number: int, injected_share: float) -> list[Pair]:
        """Real and injected passages take turns, and the real ones come up once each before any comes again."""
        injected_before = math.floor(number * injected_share)
        is_injected = math.floor((number + 1) * injected_share) > injected_before
        pairs = (
            self.injected(injected_before) if is_injected else self._real_passages.shuffled(number - injected_before)
        )
        if not self.factors:
            return pairs
        chance = random.Random(f"{self.seed} factors {number}")
        shown = {name for name in self.shaping.factors if chance.random() >= _SHARE_OF_FACTORS_HIDDEN}
        return [with_factors(pair, tuple(each for each in factors_of(pair) if each[0] in shown)) for pair in pairs]

    def injected(self, number: int) -> list[Pair]:
        if self.injected_pairs:
            return self._injected_passages.shuffled(number)
        chance = random.Random(f"{self.seed} injected {number}")
        [source] = chance.choices([None, *self._corpora], self._source_weights)
        if source is None:
            real = self._real_passages.starting_at(chance.randrange(len(self.pairs)))
            lines, factors = [truth for _, truth in real], list(map(factors_of, real))
        else:
            lines, factors = self._wrapped(source, chance, number), [()] * PASSAGE_LINES
        rows = range(number * _INJECTOR_ROWS, number * _INJECTOR_ROWS + len(lines))
        noisy = self._injectors[number % len(self._injectors)].corrupt(lines, rows)
        pairs = [(ocr.strip() or truth, truth) for ocr, truth in zip(noisy, lines, strict=True)]
        return list(map(with_factors, pairs, factors))

    def _wrapped(self, corpus: Corpus, chance: random.Random, number: int) -> list[str]:
        lines: list[str] = []
        while len(lines) < PASSAGE_LINES:
            lines += self._wrapper.wrap(corpus.excerpt(chance, (PASSAGE_LINES + 1) * WINDOW).split("\n"), number)
        return lines[:PASSAGE_LINES]


class _Passages:
    def __init__(self, pairs: Sequence[Pair], seed: str) -> None:
        self._pairs, self._seed = pairs, seed
        self._order: tuple[int, list[int]] = (-1, [])

    def shuffled(self, number: int) -> list[Pair]:
        epoch, place = divmod(number, math.ceil(len(self._pairs) / PASSAGE_LINES))
        if self._order[0] != epoch:
            chance = random.Random(f"{self._seed} {epoch}")
            offset = chance.randrange(PASSAGE_LINES)
            starts = [start + offset for start in range(0, len(self._pairs), PASSAGE_LINES)]
            self._order = epoch, chance.sample(starts, len(starts))
        return self.starting_at(self._order[1][place])

    def starting_at(self, start: int) -> list[Pair]:
        return [self._pairs[(start + offset) % len(self._pairs)] for offset in range(PASSAGE_LINES)]
