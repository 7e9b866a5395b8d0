"""Training the families that take no gradient steps: rules, spelling, and combinations of other models."""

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
_RANKING_LINES = 2000


class RulesLearner(Learner):
    defaults = NO_STEPS

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        if training_data.clean:
            logger.warning("The rules method reads no clean text. To use its words, give it as a lexicon.")
        lexicon = training_data.lexicon or (start.model.lexicon if start.model else None)
        counts = count_rules(training_data.pairs_to_count, start.model.unpack("rules") if start.model else {})
        pairs = [pair.texts for document in sample_evenly(validation, _TUNING_LINES) for pair in document]

        def error_rate(threshold: int) -> float:
            reading = Transducer(counts, threshold, lexicon).best_path
            corrected = [TOKEN.sub(lambda token: reading(token[0]).text, ocr) for ocr, _ in pairs]
            return cer(corrected, [truth for _, truth in pairs])

        # A threshold above that of the model being fine-tuned would drop rules that it has.
        highest = start.model.config.count_threshold if start.model else _THRESHOLDS[0]
        threshold = min([highest, *(each for each in _THRESHOLDS if each < highest)], key=error_rate)
        logger.info(f"Count threshold, chosen on validation: {threshold}")
        self.model = RulesModel(copy.deepcopy(start.model.config) if start.model else RulesConfig())
        self.model.config.count_threshold = threshold
        self.model.pack("rules", keep_frequent(counts, threshold))
        self.model.store_lexicon(lexicon)
        self.description = (
            f"weighted replacement rules from contexts seen at least {threshold} times, "
            f"{'with' if lexicon else 'without'} a lexicon (the `rules` method, after Drobac and Lindén 2020)"
        )


class SpellingLearner(Learner):
    description = "the commonest of the nearest words in a dictionary (the `spelling` method, after Kettunen 2016)"
    defaults = NO_STEPS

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


class CompositeLearner(Learner):
    model: CompositeModel
    defaults = NO_STEPS

    def __init__(self, start: StartingPoint, training_data: TrainingData, validation: Sequence[PairedDocument]) -> None:
        assert isinstance(start.model, CompositeModel)
        self.model, config = start.model, start.model.config
        kind = "an ensemble" if config.is_ensemble else "a combination, after Amrhein and Clematide (2018),"
        self.description = f"{kind} of {len(config.members)} models"
        if start.name:
            logger.warning(
                f"The members of {start.name} are not trained further; only their combination is calibrated again."
            )
        if training_data.lexicon and config.is_ensemble:
            logger.warning("An ensemble uses no lexicon, so the given one is ignored.")
        texts = ["\n".join(training_data.truths), *(text for text, _ in training_data.clean)]
        sources = [each for each in (*map(count_words, texts), training_data.lexicon, self.model.lexicon) if each]
        if sources and not config.is_ensemble:
            self.model.store_lexicon(load_lexicon(*sources))
        settings = Settings.from_config(config)
        self.window = settings.window
        # A member that was not trained with hf-ocrpost has no saved alphabet.
        seen = set(settings.alphabet or "").union(*(pair.ocr for document in validation for pair in document))
        # An earlier calibration would not suit a new ranking of the members.
        settings.without_calibration(settings.window, settings.unrelated_lines, "".join(sorted(seen))).store(config)

    def finish(self, validation: Sequence[PairedDocument]) -> None:
        if not validation or self.model.config.is_ensemble:
            return
        sample, errors = sample_evenly(validation, _RANKING_LINES), []
        for model, tokenizer in self.model.members:
            corrected = correct_documents(Corrector(model.to(self.model.device), tokenizer), sample)
            errors.append(cer(corrected.predictions, corrected.truth))
        self.model.config.ranking = sorted(range(len(errors)), key=errors.__getitem__)
