"""Training the families that are only counted and tuned: rules, spelling, and composites of other models."""

import copy
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import ceil

from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import load_lexicon
from hf_ocrpost.lexicon.words import count_words
from hf_ocrpost.metrics.error_rates import cer
from hf_ocrpost.models.composite import CompositeModel
from hf_ocrpost.models.rules import TOKEN, RulesConfig, RulesModel, Transducer, count_rules, keep_frequent
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.models.spelling import SpellingConfig, SpellingModel
from hf_ocrpost.text.lines import is_hyphenated
from hf_ocrpost.training.data.pairs import PairedDocument, sample_evenly
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.defaults import NO_STEPS
from hf_ocrpost.training.learners.base import Learner, StartingPoint
from hf_ocrpost.training.validation import correct_documents

logger = logging.getLogger(__name__)

# The highest comes first, so that a tie goes to the smaller model.
_THRESHOLDS = (200, 100, 50, 25, 16, 11, 7, 4, 2, 1)
_TUNING_LINES = 2000


_LINES_TO_RANK_BY = 2000


class RulesLearner(Learner):
    defaults = NO_STEPS

    def __init__(self, start: StartingPoint, material: TrainingData, validation: Sequence[PairedDocument]) -> None:
        if material.clean:
            logger.warning("The rules method reads no clean text. To have its words known, give it as a lexicon.")
        lexicon = material.lexicon or (start.model.lexicon if start.model else None)
        counts = count_rules(material.counted_pairs, start.model.unpacked("rules") if start.model else {})
        pairs = [pair for document in sample_evenly(validation, _TUNING_LINES) for pair in document]

        def error_rate(threshold: int) -> float:
            reading = Transducer(counts, threshold, lexicon).reading
            corrected = [TOKEN.sub(lambda token: reading(token[0]).text, ocr) for ocr, _ in pairs]
            return cer(corrected, [truth for _, truth in pairs])

        # A higher threshold than that of the model gone on from would make it forget.
        highest = start.model.config.count_threshold if start.model else _THRESHOLDS[0]
        threshold = min([highest, *(each for each in _THRESHOLDS if each < highest)], key=error_rate)
        logger.info(f"Count threshold, chosen on validation: {threshold}")
        self.model = RulesModel(copy.deepcopy(start.model.config) if start.model else RulesConfig())
        self.model.config.count_threshold = threshold
        self.model.pack("rules", keep_frequent(counts, threshold))
        self.model.keep_lexicon(lexicon)
        self.description = (
            f"weighted replacement rules from contexts seen at least {threshold} times, "
            f"{'with' if lexicon else 'without'} a lexicon (the `rules` method, after Drobac and Lindén 2020)"
        )


class SpellingLearner(Learner):
    description = "the commonest of the nearest words in a dictionary (the `spelling` method, after Kettunen 2016)"
    defaults = NO_STEPS

    def __init__(self, start: StartingPoint, material: TrainingData, validation: Sequence[PairedDocument]) -> None:
        counts = _true_words(material)
        for text, weight in material.clean:
            counts.update({word: ceil(weight * count) for word, count in count_words(text).items()})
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
        settings = Settings.from_config(config)
        named = [" ", config.stray_marks, *(rule[0] for rule in config.substitutions), settings.alphabet or ""]
        replace(settings, alphabet="".join(set(letters).union(letters.upper(), *named))).store(config)


def _true_words(material: TrainingData) -> Counter[str]:
    if not material.unrelated_lines:
        return count_words("\n".join(material.truths))
    # The first and last words of a line may be halves, whose other halves are not at hand.
    whole = (line.split()[line[0].islower() : -1 if is_hyphenated(line) else None] for line in material.truths)
    return count_words(" ".join(word for words in whole for word in words))


class CompositeLearner(Learner):
    model: CompositeModel
    defaults = NO_STEPS

    def __init__(self, start: StartingPoint, material: TrainingData, validation: Sequence[PairedDocument]) -> None:
        assert isinstance(start.model, CompositeModel)
        self.model, config = start.model, start.model.config
        kind = "an ensemble" if config.is_ensemble else "a combination, after Amrhein and Clematide (2018),"
        self.description = f"{kind} of {len(config.members)} models"
        if start.name:
            logger.warning(f"The members of {start.name} are not trained further; they are only weighed again.")
        if material.lexicon and config.is_ensemble:
            logger.warning("An ensemble uses no lexicon, so it is left out.")
        texts = ["\n".join(material.truths), *(text for text, _ in material.clean)]
        sources = [each for each in (*map(count_words, texts), material.lexicon, self.model.lexicon) if each]
        if sources and not config.is_ensemble:
            self.model.keep_lexicon(load_lexicon(*sources))
        settings = Settings.from_config(config)
        self.window = settings.window
        # A member that was trained elsewhere has no alphabet to hand on.
        seen = set(settings.alphabet or "").union(*(ocr for document in validation for ocr, _ in document))
        # An earlier fit would not suit another ranking of the members.
        settings.uncalibrated(settings.window, settings.unrelated_lines, "".join(sorted(seen))).store(config)

    def finish(self, validation: Sequence[PairedDocument]) -> None:
        if not validation or self.model.config.is_ensemble:
            return
        sample, errors = sample_evenly(validation, _LINES_TO_RANK_BY), []
        for model, tokenizer in self.model.members:
            corrected = correct_documents(Corrector(model.to(self.model.device), tokenizer), sample)
            errors.append(cer(corrected.predictions, corrected.truth))
        self.model.config.ranking = sorted(range(len(errors)), key=errors.__getitem__)
