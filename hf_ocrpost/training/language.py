"""Recording in a model's settings which letters and which language it was trained on."""

from collections.abc import Sequence
from dataclasses import replace

from hf_ocrpost.models.language import Profile, are_foreign, own_letters, profile_of, united
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.learners.base import Learner
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.pairs import Document

_HELD_OUT_EVERY = 10
# With more of its validation foreign to it than this, a model is being taught another language.
_MOST_FOREIGN = 0.02


def with_language(
    settings: Settings, inherited: Settings, learner: Learner, material: Material, validation: Sequence[Document]
) -> Settings:
    """`inherited` are those of the model that training started from."""
    clean = [row for text, _ in material.clean for row in text.split("\n")]
    texts = [*material.truths, *clean, *(truth for _, truth in material.injected_pairs)]
    lexicon = getattr(learner.model, "lexicon", None)
    words = list(counts) if isinstance(counts := getattr(lexicon, "counts", None), dict) else []
    # A few pages cannot show which letters are rare, so the letters that a model had stay its own.
    old = inherited.letters or (inherited.alphabet or "").lower()
    letters = "".join(sorted(set(filter(str.isalpha, old + own_letters(texts + words, material.counted_pairs)))))
    ocr = [line for document in validation for line, _ in document]
    if inherited.language and not _is_new_language(inherited.language, ocr):
        return replace(settings, letters=letters or None, language=inherited.language)
    texts = texts or words
    if not ocr:
        ocr, texts = texts[::_HELD_OUT_EVERY], [text for row, text in enumerate(texts) if row % _HELD_OUT_EVERY]
    if (profile := profile_of(texts, ocr)) and inherited.language:
        profile = united(inherited.language, profile)
    return replace(settings, letters=letters or None, language=profile)


def _is_new_language(profile: Profile, lines: list[str]) -> bool:
    return bool(lines) and are_foreign(profile, lines).mean() > _MOST_FOREIGN
