"""Pairs to train on, from OCR that nobody has corrected."""

import logging
import os
from collections.abc import Sequence
from typing import TypeAlias

from datasets import Dataset, IterableDataset

from hf_ocrpost.data.unlabelled import OcrReader, Source
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.text.windows import windows
from hf_ocrpost.training.corpus import Corpus
from hf_ocrpost.training.pairs import WINDOW, are_unrelated
from hf_ocrpost.training.unlabelled.guessing import guessed

logger = logging.getLogger(__name__)

OcrSource: TypeAlias = Source | OcrReader

# The rates of the confusions have settled long before this.
_MOST_CHARACTERS = 3_000_000


def guessed_pairs(
    source: OcrSource, clean: Sequence[Corpus], lexicon: Lexicon | None, *, unrelated_lines: bool | None, seed: int
) -> Dataset:
    if not isinstance(source, str | os.PathLike | Dataset | IterableDataset | OcrReader):
        raise InputError(f"expected a path or a data set of OCR, found {type(source).__name__}; give one")
    reader = source if isinstance(source, OcrReader) else OcrReader(source)
    documents = [
        [(line[start:end],) * 2 for line in lines for start, end in windows(line, WINDOW)]
        for lines in reader.documents(most_characters=_MOST_CHARACTERS, seed=seed)
    ]
    logger.info(f"Guessing the truth of {sum(map(len, documents)):,} lines of OCR, by the clean text")
    documents = guessed(
        documents,
        "\n".join(corpus.sample.text for corpus in clean),
        lexicon or (),
        unrelated_lines=are_unrelated(documents) if unrelated_lines is None else unrelated_lines,
        seed=seed,
    )
    rows = [(*pair, str(number)) for number, document in enumerate(documents) for pair in document]
    return Dataset.from_dict(dict(zip(("ocr", "truth", "document"), map(list, zip(*rows, strict=True)), strict=True)))
