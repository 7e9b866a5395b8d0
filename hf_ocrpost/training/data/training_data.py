"""The training data: real pairs, clean text, and the passages that are sampled from them with injected errors."""

import hashlib
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, field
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
from hf_ocrpost.training.data.corpus import CleanText, Corpus
from hf_ocrpost.training.data.pairs import WINDOW, Pair, PairedDocument, TextPair, are_unrelated, without_factors
from hf_ocrpost.training.glyphs import load_font

PASSAGE_LINES = 10
_MAX_RARE_COUNT = 2
# The injector changes its noise level after this many rows.
_INJECTOR_ROWS = 20
_SAMPLED_PASSAGES = 500
# Factors are sometimes hidden, so that the model also learns to work without them.
_FACTOR_DROPOUT = 0.2


@dataclass(frozen=True)
class DataOptions:
    """The options that change how training examples are made."""

    factors: tuple[str, ...] = ()
    unit: str | None = None
    glyphs: str | None = None
    error_share: float | None = None
    # These change no example, so they are not in the fingerprint.
    max_ngrams: int | None = field(default=None, compare=False)
    second_pass: bool | None = field(default=None, compare=False)
    has_synthetic_pairs: bool = field(default=False, compare=False)

    def __repr__(self) -> str:
        # This text is part of the fingerprint in saved checkpoints, so it cannot change with the class's name.
        return (
            f"Shaping(factors={self.factors!r}, unit={self.unit!r}, glyphs={self.glyphs!r}, "
            f"error_share={self.error_share!r})"
        )

    @classmethod
    def from_args(cls, args: PostCorrectionConfig, *, is_new: bool) -> "DataOptions":
        if args.glyphs and not is_new:
            raise InputError("glyphs is only for a new model, and this one has trained embeddings; leave glyphs out")
        if args.glyphs:
            load_font(args.glyphs)
        tables = args.max_ngrams, args.second_pass, args.pairs_origin in ("injected", "printed")
        return cls(tuple(args.factors), args.unit, args.glyphs, args.error_share, *tables)


def drop_error_free(pairs: Sequence[Pair], error_share: float | None, rng: random.Random) -> list[Pair]:
    """Drops random error-free pairs until the fraction `error_share` has errors. The order is kept."""
    error_free = [index for index, pair in enumerate(pairs) if pair.ocr == pair.truth]
    if error_share is None or len(error_free) == len(pairs):
        return list(pairs)
    wanted = round((len(pairs) - len(error_free)) * (1 - error_share) / error_share)
    dropped = set(rng.sample(error_free, max(len(error_free) - wanted, 0)))
    return [pair for index, pair in enumerate(pairs) if index not in dropped]


def default_injectors(table: ConfusionTable, truths: Sequence[str], seed: int) -> list[ErrorInjector]:
    """Returns an injector with the table's frequencies, and one that favours rare confusions, as new pages do."""
    in_truth = count_occurrences({row.ocr for row in table}, "\n".join(truths))
    rows = [row for row in table if not _may_be_spelling(row, in_truth[row.ocr])]
    trusted = ConfusionTable(rows, characters=table.characters) if rows else table
    return [ErrorInjector(trusted, weighting=weighting, seed=seed) for weighting in ("frequency", "log10")]


def _may_be_spelling(row: Confusion, ocr_side_in_truth: int) -> bool:
    """Whether a rare confusion may be modernized spelling, such as `é` for `je`, which must not be learned."""
    is_commoner = ocr_side_in_truth > (row.opportunities or 0)
    return row.count <= _MAX_RARE_COUNT and len(row.ocr) > 1 and (row.ocr + row.truth).isalpha() and is_commoner


class TrainingData:
    """Everything that a model is trained on. Its passages depend only on the seed and on their number.

    `documents` is None for a family that needs no pairs, and then there are no passages. `injected_pairs` got their
    errors beforehand, and replace injection during training. The attribute `clean` holds only a sample of a large
    corpus, for counting, but passages are drawn from all of it. `generated` is given if the ground truth is only a
    model's own guess. Errors are then injected into it in place of that guess.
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
        data_options: DataOptions | None = None,
        injected_pairs: Sequence[Pair] = (),
        generated: Corpus | None = None,
    ) -> None:
        self._generated, self.is_adaptation = generated, generated is not None
        self.injected_pairs = [Pair(ocr, truth) for ocr, truth, _ in injected_pairs if truth]
        self.lexicon, self.data_options = lexicon, data_options or DataOptions()
        self.documents = documents or []
        lines = [pair for document in self.documents for pair in document]
        self.pairs = [pair for pair in lines if pair.truth and not are_far_apart(*pair.texts)]
        if documents is not None and (not lines or len(self.pairs) < len(lines) / 10):
            raise InputError(
                f"expected OCR lines that resemble their truth, found {len(self.pairs)} of {len(lines)} that do; "
                "check that the two sides are the same text"
            )
        self.truths = [pair.truth for pair in lines if pair.truth]
        self.unrelated_lines = are_unrelated(self.documents) if unrelated_lines is None else unrelated_lines
        self.seed = seed
        ocr_lines, true_lines = [pair.ocr for pair in self.pairs], [pair.truth for pair in self.pairs]
        self.table = (
            ConfusionTable.from_pairs({"ocr": ocr_lines, "truth": true_lines}) if true_lines else ConfusionTable(())
        )
        if true_lines:
            if injector is None and not len(self.table):
                raise InputError("expected OCR with errors, found both sides the same; check that you gave both sides")
            self._injectors = [injector] if injector else default_injectors(self.table, true_lines, seed)
            self._wrapper = LineWrapper.from_pairs({"truth": true_lines}, seed=seed)
        self._left_out = len(lines) - len(self.pairs)
        self.factors = sorted({factor for document in self.documents for factor in document[0].factors})
        if self.data_options.unit in (None, "line"):
            self.pairs = drop_error_free(self.pairs, self.data_options.error_share, random.Random(seed))
        self.has_custom_errors = bool(true_lines and (injector or self.injected_pairs))
        self._corpora = corpora
        self.clean: list[CleanText] = [corpus.sample for corpus in self._corpora]
        self.clean_characters = sum(corpus.characters for corpus in self._corpora)
        self.hub_ids = [corpus.hub_id for corpus in self._corpora if corpus.hub_id]
        self._source_weights = [
            generated.characters if generated else sum(map(len, true_lines)),
            *(each.characters * each.sample.weight for each in self._corpora),
        ]
        self._real_passages = _PassageSampler(self.pairs, f"{seed} epoch")
        self._injected_passages = _PassageSampler(self.injected_pairs, f"{seed} injected epoch")

    @cached_property
    def texts(self) -> list[str]:
        """All lines of OCR, ground truth and clean text."""
        clean = (row for text, _ in self.clean for row in text.split("\n"))
        injected = chain(*without_factors(self.injected_pairs))
        return [*(ocr for ocr, _ in self.pairs_to_count), *self.truths, *clean, *injected]

    @cached_property
    def pairs_to_count(self) -> list[TextPair]:
        """The pairs to count edits in: the real ones, and a sample of injected ones if the user supplied the errors."""
        sample = range(_SAMPLED_PASSAGES if self.has_custom_errors else 0)
        return without_factors(chain(self.pairs, *map(self.injected_passage, sample)))

    def read_clean_text(self, characters: int) -> list[CleanText]:
        """Returns up to so many characters of each source."""
        return [corpus.read(characters) for corpus in self._corpora]

    def summarize(self, validation: Sequence[PairedDocument]) -> str:
        mode = "unrelated" if self.unrelated_lines else "running text"
        clauses = [
            f"Lines to train on: {len(self.pairs):,}, read as {mode}",
            f"left out as too unlike their truth: {self._left_out:,}",
            f"to validate on: {sum(map(len, validation)):,}",
        ]
        # Injected pairs are made from clean text that the trainer never sees, so a count of 0 would mislead.
        if self.clean_characters or not self.injected_pairs:
            clauses.append(f"characters of clean text: {self.clean_characters:,}")
        if self.injected_pairs:
            clauses.append(f"lines with injected errors: {len(self.injected_pairs):,}")
        return "; ".join(clauses)

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the data when a run is resumed. Changing what is hashed makes saved checkpoints unusable."""
        pairs = without_factors(self.pairs)
        digest = hashlib.sha256(repr((pairs, self.clean, self.unrelated_lines, self.seed)).encode())
        digest.update(repr(pairs and without_factors(self.injected_passage(0))).encode())
        digest.update(repr(lexicon_to_json(self.lexicon)).encode() if self.lexicon else b"")
        digest.update(b"".join(corpus.digest for corpus in self._corpora))
        digest.update(repr(without_factors(self.injected_pairs)).encode() if self.injected_pairs else b"")
        if self.data_options != DataOptions():
            digest.update(repr((self.data_options, [each[0].factors for each in self.documents])).encode())
        return digest.hexdigest()

    def passage(self, number: int, injected_share: float) -> list[Pair]:
        """Returns a real or an injected passage. The two are interleaved, and each epoch has every real one once."""
        injected_before = math.floor(number * injected_share)
        is_injected = math.floor((number + 1) * injected_share) > injected_before
        pairs = (
            self.injected_passage(injected_before)
            if is_injected
            else self._real_passages.shuffled(number - injected_before)
        )
        if not self.factors:
            return pairs
        rng = random.Random(f"{self.seed} factors {number}")
        shown = {name for name in self.data_options.factors if rng.random() >= _FACTOR_DROPOUT}
        return [pair._replace(factors=tuple(each for each in pair.factors if each[0] in shown)) for pair in pairs]

    def injected_passage(self, number: int) -> list[Pair]:
        if self.injected_pairs:
            return self._injected_passages.shuffled(number)
        rng = random.Random(f"{self.seed} injected {number}")
        [source] = rng.choices([self._generated, *self._corpora], self._source_weights)
        if source is None:
            real = self._real_passages.starting_at(rng.randrange(len(self.pairs)))
            lines, factors = [pair.truth for pair in real], [pair.factors for pair in real]
        else:
            lines, factors = self._sample_lines(source, rng, number), [()] * PASSAGE_LINES
        rows = range(number * _INJECTOR_ROWS, number * _INJECTOR_ROWS + len(lines))
        noisy = self._injectors[number % len(self._injectors)].corrupt(lines, rows)
        return [
            Pair(ocr.strip() or truth, truth, values) for ocr, truth, values in zip(noisy, lines, factors, strict=True)
        ]

    def _sample_lines(self, corpus: Corpus, rng: random.Random, number: int) -> list[str]:
        lines: list[str] = []
        while len(lines) < PASSAGE_LINES:
            lines += self._wrapper.wrap(corpus.excerpt(rng, (PASSAGE_LINES + 1) * WINDOW).split("\n"), number)
        return lines[:PASSAGE_LINES]


class _PassageSampler:
    """Cuts pairs into passages of `PASSAGE_LINES` lines, with a new offset and order in each epoch."""

    def __init__(self, pairs: Sequence[Pair], seed: str) -> None:
        self._pairs, self._seed = pairs, seed
        self._order: tuple[int, list[int]] = (-1, [])

    def shuffled(self, number: int) -> list[Pair]:
        epoch, index = divmod(number, math.ceil(len(self._pairs) / PASSAGE_LINES))
        if self._order[0] != epoch:
            rng = random.Random(f"{self._seed} {epoch}")
            offset = rng.randrange(PASSAGE_LINES)
            starts = [start + offset for start in range(0, len(self._pairs), PASSAGE_LINES)]
            self._order = epoch, rng.sample(starts, len(starts))
        return self.starting_at(self._order[1][index])

    def starting_at(self, start: int) -> list[Pair]:
        return [self._pairs[(start + offset) % len(self._pairs)] for offset in range(PASSAGE_LINES)]
