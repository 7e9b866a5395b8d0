"""Counting the words that the spelling method chooses its corrections from."""

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import ceil

from hf_ocrpost.baselines.spelling.model import SpellingConfig, SpellingModel
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import load_lexicon
from hf_ocrpost.lexicon.lexicon import count_words
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.lines import is_hyphenated
from hf_ocrpost.training.config import NO_STEPS
from hf_ocrpost.training.data.pairs import PairedDocument
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.learner import Learner, StartingPoint


class SpellingLearner(Learner):
    description = "the commonest of the nearest words in a dictionary (the `spelling` method, after Kettunen 2016)"
    defaults = NO_STEPS
    uses_lexicon = True

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        counts = _count_true_words(training_data)
        for text, weight in training_data.clean:
            counts.update({word: ceil(weight * count) for word, count in count_words(text).items()})
        sources = [each for each in (counts, training_data.lexicon, start.model and start.model.lexicon) if each]
        if not sources or not (lexicon := load_lexicon(*sources)).counts:
            raise InputError(
                "expected words to choose corrections from, found none; "
                "add --clean TEXT, or a word list to --lexicon (a spell checker cannot list its words)"
            )
        self.model = SpellingModel(copy.deepcopy(start.model.config) if start.model else SpellingConfig())
        self.model.store_lexicon(lexicon)
        # The guard protects characters that a model never saw, and clean text has no stray marks.
        config, letters = self.model.config, "".join([*lexicon.counts, *(old for old, _ in lexicon.variants.rules)])
        settings = Settings.from_config(config)
        named = [" ", config.stray_marks, *(rule[0] for rule in config.substitutions), settings.alphabet or ""]
        replace(settings, alphabet="".join(set(letters).union(letters.upper(), *named))).store(config)


def _count_true_words(training_data: TrainingData) -> Counter[str]:
    if not training_data.unrelated_lines:
        return count_words("\n".join(training_data.truths))
    # A line may start or end with half of a hyphenated word, whose other half is not available.
    complete = (line.split()[line[0].islower() : -1 if is_hyphenated(line) else None] for line in training_data.truths)
    return count_words(" ".join(word for words in complete for word in words))
