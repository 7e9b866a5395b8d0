"""Text in, its estimated error rate out, with no ground truth and for a model of any family."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from hf_ocrpost.correction.corrector import Corrector, check_strings, split_blocks
from hf_ocrpost.correction.rows import group_cells
from hf_ocrpost.correction.system import GuardedEdits, System
from hf_ocrpost.detection.error_rate import count_characters, estimate_rates
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.language import FOREIGN, WORDLESS
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.passages import BLOCK_CHARACTERS, Passage, batch_by_size

ESTIMATE_COLUMN = "estimated_cer"
_DECIMALS = 5
# A word or two is too little to judge.
_MIN_CHARACTERS = 10


@dataclass(frozen=True)
class Quality:
    """How well a text was read.

    Attributes:
        language: The code of the language that most of it is in, such as "en". None if no model has that language.
        characters: The length of the text.
        estimated_cer: The fraction of its characters that are wrong, apart from case and punctuation. None if it has
            too few words, or is mostly in a language that no model has.
    """

    language: str | None
    characters: int
    estimated_cer: float | None


class Part(NamedTuple):
    """The lines of a passage that one model read. Those that none read have no `errors`."""

    language: str | None
    characters: int
    errors: float | None


class QualityEstimator:
    """Estimates the error rate of OCR that has no ground truth. It changes nothing.

    Args:
        model: A model's folder, its Hub id, the name of a model that ships in the package, or a `Corrector`. With
            "auto", each passage gets the packaged model of its language.
        column: The column that a call reads. By default `ocr`, or else `text`.
        options: As for `Corrector.from_pretrained`, such as `device`.

    Example:
        >>> from hf_ocrpost import QualityEstimator
        >>> estimator = QualityEstimator("english")
        >>> estimator.estimate("Tho vessel strnck npon the rocks, and tbe crew wero saved.").estimated_cer > 0.05
        True
    """

    def __init__(
        self, model: str | os.PathLike[str] | Corrector = "auto", *, column: str | None = None, **options: Any
    ) -> None:
        if isinstance(model, Corrector) and options:
            raise InputError(f"{min(options)} is for loading a model; give it to the Corrector")
        self._corrector = model if isinstance(model, Corrector) else Corrector.from_pretrained(model, **options)
        if self._corrector.usage is not None:
            raise InputError("estimating needs a model that runs here, and not on a server; leave out the endpoint")
        self._column = column

    def estimate(self, text: str) -> Quality:
        """Estimates one text.

        Args:
            text: Any number of lines. A page is judged far better than a line.

        Returns:
            A `Quality`, with `language`, `characters` and `estimated_cer`.
        """
        return self.estimate_many([text])[0]

    def estimate_many(self, texts: Iterable[str]) -> list[Quality]:
        """Gives the same as `estimate` on each text, but faster.

        Args:
            texts: Strings that have nothing to do with each other, such as pages.

        Returns:
            A `Quality` for each text.
        """
        texts = list(check_strings(texts))
        return list(map(sum_parts, estimate_parts(self._corrector, texts), map(len, texts)))

    def __call__(self, batch: Any) -> Any:
        """Adds the column `estimated_cer`, for `Dataset.map` or Ray's `map_batches`. Each row is a text of its own.

        Args:
            batch: Columns by their names, or one row. Those in the model's `factor_names` are used if present.

        Returns:
            The columns, with that one. A row with no estimate has NaN, which passes no comparison in a filter.
        """
        cells, is_row, groups = group_cells(self._corrector, batch, self._column)
        rates = np.full(len(cells), np.nan)
        for corrector, rows in groups:
            found = QualityEstimator(corrector).estimate_many(cells[row] for row in rows)
            rates[rows] = np.array([each.estimated_cer for each in found], float)
        added = {ESTIMATE_COLUMN: rates[0] if is_row else rates}
        # `map` keeps the other columns by itself, and would decode every image if they were asked for.
        return batch | added if isinstance(batch, dict) else added


def estimate_parts(corrector: Corrector, texts: Sequence[str]) -> list[list[Part]]:
    parts: list[list[Part]] = [[] for _ in texts]
    for system, owners, found in find_evidence(corrector, texts):
        codes = ((system and system.settings.language) or {}).get("codes") or [None]
        rates = estimate_rates(system, found).tolist() if system else [None] * len(found)
        for owner, size, rate in zip(owners, map(count_characters, found), rates, strict=True):
            parts[owner].append(Part(codes[0], size, rate and rate * size))
    return parts


def find_evidence(
    corrector: Corrector, texts: Sequence[str]
) -> Iterator[tuple[System | None, Sequence[int], list[GuardedEdits]]]:
    """What a system found in some passages, after the indices of their texts. Foreign lines come with no system."""
    router = corrector.router
    passages = ((owner, block.passage) for owner, text in enumerate(texts) for block in split_blocks(split_lines(text)))
    for batch in batch_by_size(passages, lambda each: sum(map(len, each[1])), 2 * BLOCK_CHARACTERS):
        shares: defaultdict[int, list[tuple[int, Passage, np.ndarray]]] = defaultdict(list)
        for owner, passage in batch:
            languages = router.identify(passage)
            for index in set(languages.tolist()) - {WORDLESS}:
                shares[index].append((owner, passage, languages != index))
        for index, own in sorted(shares.items()):
            owners, lines, others = zip(*own, strict=True)
            if index == FOREIGN:
                yield None, owners, [GuardedEdits(prose=list(compress(each, ~skipped))) for _, each, skipped in own]
            else:
                yield router.system(index), owners, router.system(index).find_edits(lines, others)


def sum_parts(parts: Iterable[Part], characters: int) -> Quality:
    sizes, errors, foreign = Counter[str | None](), 0.0, 0
    for part in parts:
        if part.errors is None:
            foreign += part.characters
        else:
            sizes[part.language] += part.characters
            errors += part.errors
    if sizes.total() < max(foreign, _MIN_CHARACTERS):
        return Quality(None, characters, None)
    return Quality(sizes.most_common(1)[0][0], characters, round(errors / sizes.total(), _DECIMALS))
