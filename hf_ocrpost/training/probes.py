"""Validation text in several states of repair, so that calibration meets the OCR that users will bring."""

import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hf_ocrpost.noise.confusions import ConfusionTable
from hf_ocrpost.noise.injector import ErrorInjector
from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.training.pairs import Document, factors_of, in_pieces, with_factors

# Pieces differ in size and in noise. Otherwise those would name the few documents, which would be learned by heart.
_PIECE_LINES = (40, 100, 100, 250, 250, 1000)
_ERRORS_LEFT = (0.15, 0.3, 0.6)
_INJECTED_CERS = (0.004, 0.008, 0.015, 0.03)
_SHARE_ALSO_CLEAN = 0.25
_SHORT_TEXTS = 800


class Probe(NamedTuple):
    """`first_line` is its place among the validation lines."""

    pairs: Document
    first_line: int
    is_real: bool = False
    is_injected: bool = False
    is_corrected: bool = False

    @property
    def lines(self) -> list[str]:
        return [ocr for ocr, _ in self.pairs]


def probes_of(documents: Sequence[Document], seed: int) -> list[Probe]:
    """The OCR as it is, partly mended, with other errors, and clean; also in the scraps that people try a model on."""
    chance, injectors = random.Random(seed), _injectors(documents, seed)
    probes, first = [], 0
    for page in in_pieces(documents, max(_PIECE_LINES)):
        probes.append(Probe(page, first, is_real=True))
        for start, piece in _pieces(page, chance):
            left, truths = chance.choice(_ERRORS_LEFT), [truth or ocr for ocr, truth in piece]
            readings = {"mended": [_partly_mended(ocr, truth, left, chance) or ocr for ocr, truth in piece]}
            if injectors:
                rows = range(first + start, first + start + len(piece))
                readings["injected"] = chance.choice(injectors).corrupt(truths, rows)
            if first + start == 0 or chance.random() < _SHARE_ALSO_CLEAN:
                readings["clean"] = truths
            for kind, lines in readings.items():
                pairs = [(line.strip() or truth, truth) for line, truth in zip(lines, truths, strict=True)]
                factored = [with_factors(pair, factors_of(page[0])) for pair in pairs]
                probes.append(Probe(factored, first + start, is_injected=kind == "injected"))
        first += len(page)
    sizes = [len(probe.pairs) for probe in probes]
    for whole in chance.choices(probes, sizes, k=min(_SHORT_TEXTS, first // 3)):
        start = chance.randrange(len(whole.pairs))
        scrap = whole.pairs[start : start + chance.choice((1, 1, 1, 4))]
        probes.append(Probe(scrap, whole.first_line + start, is_injected=whole.is_injected))
    return probes


def _injectors(documents: Sequence[Document], seed: int) -> list[ErrorInjector]:
    # Wide gaps would use up most of the errors.
    pairs = [[" ".join(side.split()) for side in pair] for document in documents for pair in document]
    table = ConfusionTable.from_pairs({"ocr": [ocr for ocr, _ in pairs], "truth": [truth for _, truth in pairs]})
    return [ErrorInjector(table, cer=cer, seed=seed) for cer in _INJECTED_CERS if len(table)]


def _pieces(page: Document, chance: random.Random) -> Iterator[tuple[int, Document]]:
    start = 0
    while start < len(page):
        size = chance.choice(_PIECE_LINES)
        yield start, page[start : start + size]
        start += size


def _partly_mended(ocr: str, truth: str, left: float, chance: random.Random) -> str:
    return apply_edits(ocr, [edit for edit in edits_between(ocr, truth) if chance.random() > left]).strip()
