import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import ceil

from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import load_lexicon
from hf_ocrpost.lexicon.words import counted_words, is_divided
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.models.spelling.model import SpellingConfig, SpellingModel
from hf_ocrpost.training.learners.base import NO_STEPS, Learner, Start
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.pairs import Document


class SpellingLearner(Learner):
    description = "the commonest of the nearest words in a dictionary (the `spelling` method, after Kettunen 2016)"
    takes_steps = False
    defaults = NO_STEPS

    def __init__(self, start: Start, material: Material, validation: Sequence[Document]) -> None:
        counts = _true_words(material)
        for text, weight in material.clean:
            counts.update({word: ceil(weight * count) for word, count in counted_words(text).items()})
        sources = [each for each in (counts, material.lexicon, start.model and start.model.lexicon) if each]
        if not sources or not (lexicon := load_lexicon(*sources)).counts:
            raise InputError(
                "expected words to choose corrections from, found none; "
                "add --clean TEXT, or a word list to --lexicon (a spell checker cannot list its words)"
            )
        self.model = SpellingModel(copy.deepcopy(start.model.config) if start.model else SpellingConfig())
        self.model.keep_lexicon(lexicon)
        # The guard protects characters that a model never saw, and clean text has no stray marks.
        config, letters = self.model.config, "".join([*lexicon.counts, *(old for old, _ in lexicon.variants.rules)])
        settings = Settings.of(config)
        named = [" ", config.stray_marks, *(rule[0] for rule in config.substitutions), settings.alphabet or ""]
        replace(settings, alphabet="".join(set(letters).union(letters.upper(), *named))).store(config)


def _true_words(material: Material) -> Counter[str]:
    if not material.unrelated_lines:
        return counted_words("\n".join(material.truths))
    # The first and last words of a line may be halves, whose other halves are not at hand.
    whole = (line.split()[line[0].islower() : -1 if is_divided(line) else None] for line in material.truths)
    return counted_words(" ".join(word for words in whole for word in words))
