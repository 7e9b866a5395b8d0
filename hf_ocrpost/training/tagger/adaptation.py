"""Adapting a tagger or a noisy-channel model to OCR that nobody has corrected.

The model's own edits show which confusions this OCR has. The model then practises them on clean text. It does not train
on its own output, which still has errors that it would learn to leave.
"""

import logging
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from hf_ocrpost.correction.assembly import load_system
from hf_ocrpost.correction.routing import OneModel
from hf_ocrpost.correction.system import System
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import Lexicon
from hf_ocrpost.models.language import FOREIGN
from hf_ocrpost.models.tagger.alphabet import KEEP
from hf_ocrpost.models.tagger.generation import generate_text
from hf_ocrpost.models.tagger.model import LatticeModel
from hf_ocrpost.models.tagger.tables import LatticeTables
from hf_ocrpost.noise.confusions import Confusion, ConfusionTable
from hf_ocrpost.noise.extraction import count_occurrences
from hf_ocrpost.noise.injector import ErrorInjector
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.training.data.corpus import CleanText, Corpus
from hf_ocrpost.training.data.pairs import Pair, PairedDocument, split_documents
from hf_ocrpost.training.tagger.unlabelled import is_in_known_word

logger = logging.getLogger(__name__)

_PIECE_LINES, _BATCH_PIECES = 250, 16
_GENERATED_CHARACTERS = 4_000_000
_MIN_EDITS = 20
# In cleaner OCR many of the edits are the model's own mistakes, and it would practise those.
_MIN_CER = 0.005
# The model's old confusions count as this many edits at least, and as this fraction of the new ones.
_PRIOR_EDITS, _PRIOR_FRACTION = 100, 0.5
# The model finds only some of the errors.
_ERRORS_PER_EDIT = 1.2
_SCALE = 1000
_MAX_FOREIGN_SHARE = 0.5


class Adaptation(NamedTuple):
    """`documents` have the model's guess as their ground truth. `generated` is text from its language model."""

    documents: list[PairedDocument]
    injector: ErrorInjector
    generated: Corpus


def adapt(
    model: LatticeModel,
    documents: Sequence[PairedDocument],
    lexicon: Lexicon | None,
    unrelated_lines: bool | None,
    seed: int,
) -> Adaptation:
    system = load_system(model).with_settings(unrelated_lines=unrelated_lines)
    documents = _without_other_languages(system, documents)
    logger.info(f"Finding the confusions of {sum(map(len, documents)):,} lines of OCR from the model's own edits")
    guessed = _guess(system, documents, lexicon, random.Random(seed))
    ocr, truth = ([pair.texts[side] for document in guessed for pair in document] for side in (0, 1))
    found = ConfusionTable.from_pairs({"ocr": ocr, "truth": truth})
    if (edits := sum(row.count for row in found)) < _MIN_EDITS:
        raise InputError(
            f"the model finds only {edits} errors in this OCR, which is too few to adapt to; "
            "use the model as it is, or give more OCR in its language"
        )
    if (found.cer or 0) < _MIN_CER:
        raise InputError(
            f"the model finds errors in only {found.cer:.2%} of this OCR's characters, and adapting to such clean text "
            "would make it worse; use the model as it is, or give only your worse pages"
        )
    tables = model.lattice
    text = "\n".join(generate_text(tables, tables.mixture, _GENERATED_CHARACTERS, seed))
    table = _smooth(found, _list_known_confusions(tables), "\n".join(truth))
    injector = ErrorInjector(table, cer=min(_ERRORS_PER_EDIT * (found.cer or 0), 0.15), variation=0.6, seed=seed)
    return Adaptation(guessed, injector, Corpus(CleanText(text, 1.0), len(text), None))


def _without_other_languages(system: System, documents: Sequence[PairedDocument]) -> list[PairedDocument]:
    """The model would learn them as its own. It is refused OCR that is mostly in them."""
    router, kept = OneModel(system), []
    for document in documents:
        passages = (
            Passage.from_lines([pair.ocr for pair in piece]) for piece in split_documents([document], _PIECE_LINES)
        )
        languages = chain.from_iterable(map(router.identify, passages))
        kept.append([pair for pair, language in zip(document, languages, strict=True) if language != FOREIGN])
    before, after = (sum(len(pair.ocr) for pair in chain(*each)) for each in (documents, kept))
    if before - after > _MAX_FOREIGN_SHARE * before:
        raise InputError(
            f"{1 - after / before:.0%} of this OCR is not in the model's language, so it cannot adapt to it; "
            "name a model of that language, or leave the model out and give clean text in it"
        )
    if dropped := sum(map(len, documents)) - sum(map(len, kept)):
        logger.info(f"Leaving out lines that are not in the model's language: {dropped:,}")
    return list(filter(None, kept))


def _guess(
    system: System, documents: Sequence[PairedDocument], lexicon: Lexicon | None, rng: random.Random
) -> list[PairedDocument]:
    """Makes each edit with the probability that it is right, so that uncertain confusions are counted too."""
    pieces, lines = split_documents(documents, _PIECE_LINES), []
    for start in range(0, len(pieces), _BATCH_PIECES):
        passages = [Passage.from_lines([pair.ocr for pair in piece]) for piece in pieces[start : start + _BATCH_PIECES]]
        for passage, found in zip(passages, system.find_edits(passages), strict=True):
            chosen: list[list] = [[] for _ in passage]
            for line, edit in system.score(found):
                if rng.random() < edit.confidence and not is_in_known_word(passage[line], edit, lexicon or ()):
                    chosen[line].append(edit)
            lines += [Pair(ocr, apply_edits(ocr, own).strip() or ocr) for ocr, own in zip(passage, chosen, strict=True)]
    remaining = iter(lines)
    return [[next(remaining) for _ in document] for document in documents]


def _list_known_confusions(tables: LatticeTables) -> dict[tuple[str, str], float]:
    """The rate of each (OCR, truth) in the error model. What the OCR lost is listed with the character after it."""
    (labels, symbols), names = tables.error_model.split_keys(), tables.alphabet.symbols
    rates = {}
    for label, row, rate in zip(labels.tolist(), symbols.tolist(), np.exp(tables.error_model.log_rates), strict=True):
        ocr = "".join(names[symbol] for symbol in row if symbol)
        if label != KEEP:
            rates[ocr, tables.labels.texts[label] + (ocr if tables.labels.sizes[label] == 0 else "")] = float(rate)
    return rates


def _smooth(found: ConfusionTable, known: dict[tuple[str, str], float], text: str) -> ConfusionTable:
    """Mixes the confusions that were found in `text` with those that the model knew, so that it forgets none."""
    opportunities = count_occurrences({truth for _, truth in known}, text) + Counter({"": len(text)})
    expected = {sides: rate * opportunities[sides[1]] for sides, rate in known.items()}
    weight = max(_PRIOR_EDITS, _PRIOR_FRACTION * sum(row.count for row in found)) / sum(expected.values())
    rows = {
        (ocr, truth): Confusion(ocr, truth, round(_SCALE * weight * count), _SCALE * opportunities[truth])
        for (ocr, truth), count in expected.items()
    }
    for row in found:
        prior = rows[row.ocr, row.truth].count if (row.ocr, row.truth) in rows else 0
        # A confusion that was found once may be a mistake of the model's.
        count = prior + round(_SCALE * (row.count - 0.5))
        rows[row.ocr, row.truth] = replace(row, count=count, opportunities=_SCALE * (row.opportunities or 1))
    return ConfusionTable(row for row in rows.values() if row.count)
