"""Whether pairs are the wrong way round, which would teach a model to put errors in."""

from collections.abc import Sequence

_SAMPLE_ROWS = 5000
# Shorter words, and the pieces of broken ones, are words by chance.
_TELLING_LENGTH = 4
_LEAST_WORDS, _CLEAR_LEAD = 20, 2


def look_swapped(rows: Sequence[tuple[str, str]]) -> bool:
    """Where the sides differ, the truth's word is often one that they agree on elsewhere. A misreading seldom is."""
    sample = [(_words(ocr), _words(truth)) for ocr, truth in rows[:: len(rows) // _SAMPLE_ROWS + 1]]
    agreed = {word for ocr, truth in sample for word in ocr & truth}
    of_ocr = sum(len((ocr - truth) & agreed) for ocr, truth in sample)
    of_truth = sum(len((truth - ocr) & agreed) for ocr, truth in sample)
    return of_ocr >= max(_LEAST_WORDS, _CLEAR_LEAD * of_truth)


def _words(line: str) -> set[str]:
    return {word for word in line.split() if len(word) >= _TELLING_LENGTH}
