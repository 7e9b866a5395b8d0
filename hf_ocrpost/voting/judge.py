"""A corrector as the one who breaks ties."""

import unicodedata
from collections.abc import Sequence

from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.models.proposer import plausibility_of


class ModelJudge:
    def __init__(self, corrector: Corrector) -> None:
        self._corrector = corrector
        self._alphabet = set(corrector._settings.alphabet or "")

    def scores(self, candidates: Sequence[tuple[str, str, str]]) -> list[float]:
        """By its language model. One that has none prefers what it would change least."""
        plausibility = plausibility_of(self._corrector._proposer, candidates)
        if plausibility.size:
            return plausibility[:, 0].tolist()
        corrections = (self._corrector.correct("".join(candidate)) for candidate in candidates)
        return [-sum(edit.confidence for edit in correction.edits) for correction in corrections]

    def spelled(self, character: str) -> str:
        """Engines differ over forms such as ſ and ﬁ. One that the model never saw counts as its plain letters."""
        plain = unicodedata.normalize("NFKC", character)
        return plain if character not in self._alphabet and self._alphabet.issuperset(plain) else character
