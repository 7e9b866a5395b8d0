"""chrF and BLEU, from 0 to 100: sacreBLEU's, and the NLTK ones that Jasonarson et al. (2023) report.

sacreBLEU's own `corpus_score` holds the n-grams of every reference at once, which is gigabytes for a
collection. Here they are counted in batches, and only running sums are kept.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import count

import numpy as np
from sacrebleu.metrics import BLEU

from hf_ocrpost.metrics.ngrams import NgramCounts, Tokens, count_ngrams
from hf_ocrpost.metrics.segments import is_paper_variant, prepare_lines
from hf_ocrpost.text.passages import batch_by_size

CHRF_ORDER = 6
BLEU_ORDER = 4
_BATCH_CHARACTERS = 100_000
# Each instance remembers only what it has tokenized itself.
_TOKENIZER = BLEU().tokenizer

LinePairs = Iterable[tuple[str, str]]


def chrf(predictions: Iterable[str], references: Iterable[str], *, variant: str = "standard") -> float:
    predictions_nfc, references_nfc = prepare_lines(predictions=predictions, references=references)
    unspaced = (("".join(a.split()), "".join(b.split())) for a, b in zip(predictions_nfc, references_nfc, strict=True))
    batches = (count_ngrams(batch, CHRF_ORDER) for batch in _batch_pairs(unspaced))
    return _sentence_mean_chrf(batches) if is_paper_variant(variant) else _corpus_chrf(batches)


def bleu(predictions: Iterable[str], references: Iterable[str], *, variant: str = "standard") -> float:
    predictions_nfc, references_nfc = prepare_lines(predictions=predictions, references=references)
    pairs = zip(predictions_nfc, references_nfc, strict=True)
    return _character_bleu(pairs) if is_paper_variant(variant) else _word_bleu(pairs)


def _batch_pairs(pairs: LinePairs) -> Iterator[list[tuple[str, str]]]:
    return batch_by_size(pairs, lambda pair: len(pair[0]) + len(pair[1]) + 1, _BATCH_CHARACTERS)


def _corpus_chrf(batches: Iterable[NgramCounts]) -> float:
    sums = np.zeros((3, CHRF_ORDER), dtype=np.int64)
    for counts in batches:
        # sacreBLEU leaves out the orders that a reference is too short for.
        sums += np.sum(counts, axis=1, where=counts.expected > 0)
    matched, predicted, expected = sums[:, sums[1] > 0]
    if not matched.any():
        return 0.0
    return 100 * float(_f_score(np.mean(matched / predicted), np.mean(matched / expected), beta=2))


def _sentence_mean_chrf(batches: Iterable[NgramCounts]) -> float:
    total, lines = 0.0, 0
    for counts in batches:
        lines += len(counts.matched)
        matched, predicted, expected = (each[counts.matched > 0] for each in counts)
        total += float(_f_score(matched / predicted, matched / expected, beta=3).sum())
    return 100 * total / (CHRF_ORDER * max(lines, 1))


def _word_bleu(pairs: LinePairs) -> float:
    sums = np.zeros((3, BLEU_ORDER), dtype=np.int64)
    for batch in _batch_pairs(pairs):
        sums += np.sum(count_ngrams(_tokenize(batch), BLEU_ORDER), axis=1)
    matched, predicted, expected = sums.tolist()
    # Rounding makes sacreBLEU's perfect score slightly more than 100.
    return min(100.0, BLEU.compute_bleu(matched, predicted, predicted[0], expected[0], smooth_method="exp").score)


def _tokenize(pairs: list[tuple[str, str]]) -> list[tuple[Tokens, Tokens]]:
    """sacreBLEU's tokenizer is slow, but never looks past a space. So it gets only the words that have a mark."""
    numbers = defaultdict[str, int](count().__next__)

    def number_tokens(line: str) -> list[int]:
        spaced = " ".join([word if word.isalnum() else _TOKENIZER(word) for word in line.split(" ")])
        return [numbers[token] for token in spaced.split()]

    return [(number_tokens(prediction), number_tokens(reference)) for prediction, reference in pairs]


def _character_bleu(pairs: LinePairs) -> float:
    sums = np.zeros((3, BLEU_ORDER), dtype=np.int64)
    length = 0
    for batch in _batch_pairs(pairs):
        counts = count_ngrams(batch, BLEU_ORDER)
        length += int(counts.predicted[:, 0].sum())
        # NLTK counts one n-gram even in a line that is too short to have any.
        sums += np.sum(counts._replace(predicted=np.maximum(counts.predicted, 1)), axis=1)
    matched, predicted, expected = sums
    if not matched.all():
        return 0.0
    log_brevity = min(0.0, 1 - expected[0] / length)
    return 100 * math.exp(log_brevity + np.mean(np.log(matched / predicted)))


def _f_score(precision: np.ndarray, recall: np.ndarray, *, beta: int) -> np.ndarray:
    return (1 + beta**2) * precision * recall / (beta**2 * precision + recall)
