"""Versions of the validation text to calibrate on: noisy and clean, familiar and unfamiliar, long and short."""

import random
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from math import ceil
from typing import NamedTuple

from hf_ocrpost.noise.confusions import Confusion, ConfusionTable
from hf_ocrpost.noise.injector import WEIGHTINGS, ErrorInjector
from hf_ocrpost.text.edits import apply_edits, compute_edits
from hf_ocrpost.training.calibration.respelling import respell
from hf_ocrpost.training.data.pairs import Pair, PairedDocument, split_documents

# Pieces vary in size and in noise. Otherwise those features would identify the few documents, and be overfitted.
_PIECE_LINES = (40, 100, 100, 250, 250, 1000)
_REMAINING_ERROR_FRACTIONS = (0.15, 0.3, 0.6)
_INJECTED_CERS = (0.004, 0.01, 0.025, 0.06)
_CLEAN_PROBABILITY, _RESPELLED_NOISY_PROBABILITY = 0.5, 0.3
_SHORT_TEXTS, SHORT_TEXT_LINES = 5000, (1, 1, 1, 2, 4, 8, 16)
# A confusion with this share of all errors is never passed off as a spelling, and an engine may make it habitually.
_COMMON_SHARE = 0.002
_HABITUAL_PROBABILITY, _HABITUAL_RATES, _HABITUAL_WORD_SHARES = 0.5, (0.2, 0.5, 0.9), (0.1, 0.3, 1.0)
_MAX_HABITUAL_CER = 0.04
_MADE_UP_CONFUSIONS, _MADE_UP_CERS = (15, 40, 100), (0.015, 0.03, 0.05)


class CalibrationSample(NamedTuple):
    """Consecutive lines to calibrate on. `first_line` is the index of the first among all validation lines."""

    pairs: PairedDocument
    first_line: int
    is_real: bool = False
    is_injected: bool = False
    is_corrected: bool = False
    is_respelled: bool = False

    @property
    def lines(self) -> list[str]:
        return [pair.ocr for pair in self.pairs]

    @property
    def is_error_free(self) -> bool:
        return all(pair.ocr == pair.truth for pair in self.pairs)


def make_samples(
    documents: Sequence[PairedDocument], seed: int, *, is_of_one_engine: bool = False
) -> list[CalibrationSample]:
    """Returns the OCR as it is, the other versions of each piece of it, and short excerpts of these.

    The OCR of one engine gets arbitrary errors too, or those of any other would be taken for spellings.
    """
    versions, samples, first = _Versions(documents, seed), [], 0
    for page in split_documents(documents, max(_PIECE_LINES)):
        samples.append(CalibrationSample(page, first, is_real=True))
        start = 0
        while piece := page[start : start + versions.rng.choice(_PIECE_LINES)]:
            samples += versions.make(piece, first + start)
            samples += versions.misread_arbitrarily(piece, first + start) if is_of_one_engine else []
            start += len(piece)
        first += len(page)
    sizes = [len(sample.pairs) for sample in samples]
    for sample in versions.rng.choices(samples, sizes, k=min(_SHORT_TEXTS, first // 5)):
        start = versions.rng.randrange(len(sample.pairs))
        excerpt = sample.pairs[start : start + versions.rng.choice(SHORT_TEXT_LINES)]
        samples.append(sample._replace(pairs=excerpt, first_line=sample.first_line + start, is_real=False))
    return samples


class _Versions:
    def __init__(self, documents: Sequence[PairedDocument], seed: int) -> None:
        # Runs of spaces are collapsed, or they would make up most of the injected errors.
        pairs = [[" ".join(side.split()) for side in pair.texts] for document in documents for pair in document]
        table = ConfusionTable.from_pairs({"ocr": [ocr for ocr, _ in pairs], "truth": [truth for _, truth in pairs]})
        least = _COMMON_SHARE * sum(row.count for row in table)
        self._common_misreadings = {(row.ocr, row.truth): row.count for row in table if row.count >= least}
        # Other pages have more of the errors that are rare in these.
        settings = product(_INJECTED_CERS, WEIGHTINGS) if len(table) else ()
        self._injectors = [ErrorInjector(table, cer=cer, weighting=weighting, seed=seed) for cer, weighting in settings]
        self.rng = random.Random(seed)

    def make(self, piece: PairedDocument, first: int) -> Iterator[CalibrationSample]:
        """Yields it partly corrected, with injected errors, error-free, and in a spelling that no model knows."""

        sample = partial(_make_sample, piece, first)
        rng, rows, truths = self.rng, range(first, first + len(piece)), [truth or ocr for ocr, truth, _ in piece]
        remaining = rng.choice(_REMAINING_ERROR_FRACTIONS)
        yield sample([self._correct_partly(ocr, truth, remaining) or ocr for ocr, truth, _ in piece], truths)
        if self._injectors:
            lines = self._misread_habitually(truths) if rng.random() < _HABITUAL_PROBABILITY else truths
            yield sample(rng.choice(self._injectors).corrupt(lines, rows), truths, is_injected=True)
        if first == 0 or rng.random() < _CLEAN_PROBABILITY:
            yield sample(truths, truths)
        respelled = respell(truths, self._common_misreadings.keys(), rng)
        is_noisy = bool(self._injectors) and rng.random() < _RESPELLED_NOISY_PROBABILITY
        lines = rng.choice(self._injectors).corrupt(respelled, rows) if is_noisy else respelled
        yield sample(lines, respelled, is_injected=is_noisy, is_respelled=True)

    def misread_arbitrarily(self, piece: PairedDocument, first: int) -> Iterator[CalibrationSample]:
        """Yields it with the favourite confusions of a made-up engine, and a few of the known ones."""
        rng, truths = self.rng, [truth or ocr for ocr, truth, _ in piece]
        letters = [letter for letter in "".join(truths) if letter.isalpha()]
        if len(set(letters)) < 2 or not self._injectors:
            return
        counts, rows = Counter(letters), range(first, first + len(piece))
        pairs = {(rng.choice(letters), rng.choice(letters)) for _ in range(rng.choice(_MADE_UP_CONFUSIONS))}
        confusions = [
            Confusion(ocr, truth, rng.choice((1, 2, 8)), counts[truth] + 99)
            for ocr, truth in sorted(pairs)
            if ocr != truth
        ]
        if confusions:
            lines = ErrorInjector(ConfusionTable(confusions), cer=rng.choice(_MADE_UP_CERS)).corrupt(truths, rows)
            yield _make_sample(piece, first, self._injectors[0].corrupt(lines, rows), truths, is_injected=True)

    def _misread_habitually(self, lines: list[str]) -> list[str]:
        """Makes one common confusion in many words, or only in the commonest, as in `tho` for `the`."""
        confusions = {pair: count for pair, count in self._common_misreadings.items() if pair[0] and pair[1].isalpha()}
        if not confusions:
            return lines
        rng, text = self.rng, "\n".join(lines)
        [(ocr, truth)] = rng.choices(list(confusions), list(confusions.values()))
        counts = Counter(word for word in text.split() if truth in word)
        words = dict(counts.most_common(ceil(len(counts) * rng.choice(_HABITUAL_WORD_SHARES))))
        rate = min(rng.choice(_HABITUAL_RATES), _MAX_HABITUAL_CER * len(text) / max(sum(words.values()), 1))

        def misread(word: str) -> str:
            return ocr.join(word.rsplit(truth, 1)) if word in words and rng.random() < rate else word

        return [" ".join(map(misread, line.split(" "))) for line in lines]

    def _correct_partly(self, ocr: str, truth: str, remaining: float) -> str:
        return apply_edits(ocr, [edit for edit in compute_edits(ocr, truth) if self.rng.random() > remaining]).strip()


def _make_sample(
    piece: PairedDocument, first: int, lines: Sequence[str], truths: Sequence[str], **flags: bool
) -> CalibrationSample:
    sides = zip(lines, truths, strict=True)
    return CalibrationSample(
        [Pair(ocr.strip() or truth, truth, piece[0].factors) for ocr, truth in sides], first, **flags
    )
