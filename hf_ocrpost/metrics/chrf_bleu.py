"""chrF and BLEU, from 0 to 100: sacreBLEU's, and the NLTK ones that Jasonarson et al. (2023) report.

sacreBLEU's own `corpus_score` holds the n-grams of every reference at once, which is gigabytes for a
collection. Here only running sums are kept.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from rapidfuzz.distance import Postfix, Prefix
from sacrebleu.metrics import BLEU

from hf_ocrpost.metrics.segments import is_paper_variant, prepare_lines

CHRF_ORDER = 6
BLEU_ORDER = 4

Tokens = str | tuple[str, ...]
LinePairs = Iterable[tuple[str, str]]


def chrf(predictions: Iterable[str], references: Iterable[str], *, variant: str = "standard") -> float:
    predictions_nfc, references_nfc = prepare_lines(predictions=predictions, references=references)
    unspaced = (("".join(a.split()), "".join(b.split())) for a, b in zip(predictions_nfc, references_nfc, strict=True))
    return _sentence_mean_chrf(unspaced) if is_paper_variant(variant) else _corpus_chrf(unspaced)


def bleu(predictions: Iterable[str], references: Iterable[str], *, variant: str = "standard") -> float:
    predictions_nfc, references_nfc = prepare_lines(predictions=predictions, references=references)
    pairs = zip(predictions_nfc, references_nfc, strict=True)
    return _character_bleu(pairs) if is_paper_variant(variant) else _word_bleu(pairs)


def _corpus_chrf(pairs: LinePairs) -> float:
    sums = np.zeros((CHRF_ORDER, 3), dtype=np.int64)
    for prediction, reference in pairs:
        # sacreBLEU leaves out the orders that a reference is too short for.
        if orders := min(CHRF_ORDER, len(reference)):
            sums[:orders] += list(_count_matches(prediction, reference, orders))
    sums = sums[sums[:, 1] > 0]
    if not sums[:, 0].any():
        return 0.0
    matched, predicted, expected = sums.T
    return 100 * _f_score(float(np.mean(matched / predicted)), float(np.mean(matched / expected)), beta=2)


def _sentence_mean_chrf(pairs: LinePairs) -> float:
    total, lines = 0.0, 0
    for prediction, reference in pairs:
        lines += 1
        for matched, predicted, expected in _count_matches(prediction, reference, CHRF_ORDER):
            if matched:
                total += _f_score(matched / predicted, matched / expected, beta=3)
    return 100 * total / (CHRF_ORDER * max(lines, 1))


def _word_bleu(pairs: LinePairs) -> float:
    tokenize = BLEU().tokenizer
    sums = np.zeros((BLEU_ORDER, 3), dtype=np.int64)
    for pair in pairs:
        prediction, reference = (tuple(tokenize(line).split()) for line in pair)
        sums += list(_count_matches(prediction, reference, BLEU_ORDER))
    matched, predicted, expected = sums.T.tolist()
    # Rounding makes sacreBLEU's perfect score slightly more than 100.
    return min(100.0, BLEU.compute_bleu(matched, predicted, predicted[0], expected[0], smooth_method="exp").score)


def _character_bleu(pairs: LinePairs) -> float:
    sums = np.zeros((BLEU_ORDER, 3), dtype=np.int64)
    length = 0
    for prediction, reference in pairs:
        length += len(prediction)
        # NLTK counts one n-gram even in a line that is too short to have any.
        sums += [(m, max(p, 1), e) for m, p, e in _count_matches(prediction, reference, BLEU_ORDER)]
    matched, predicted, expected = sums.T
    if not matched.all():
        return 0.0
    log_brevity = min(0.0, 1 - expected[0] / length)
    return 100 * math.exp(log_brevity + np.mean(np.log(matched / predicted)))


def _f_score(precision: float, recall: float, *, beta: int) -> float:
    return (1 + beta**2) * precision * recall / (beta**2 * precision + recall)


def _count_matches(prediction: Tokens, reference: Tokens, orders: int) -> Iterator[tuple[int, int, int]]:
    """For each order, the number of n-grams that match, that the prediction has, and that the reference has."""
    start = Prefix.similarity(prediction, reference)
    shared_end = Postfix.similarity(prediction[start:], reference[start:])
    for n in range(1, orders + 1):
        predicted = max(len(prediction) - n + 1, 0)
        unmatched = 0
        if prediction != reference:
            # N-grams inside the shared start and end cancel out, and in OCR that is most of them.
            middle = slice(max(start - n + 1, 0), min(n - 1 - shared_end, 0) or None)
            unmatched = (_count_ngrams(prediction[middle], n) - _count_ngrams(reference[middle], n)).total()
        yield predicted - unmatched, predicted, max(len(reference) - n + 1, 0)


def _count_ngrams(tokens: Tokens, n: int) -> Counter[Tokens]:
    return Counter([tokens[i : i + n] for i in range(len(tokens) - n + 1)])
