import logging
from collections.abc import Sequence

from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.lexicon import load_lexicon
from hf_ocrpost.lexicon.words import counted_words
from hf_ocrpost.metrics.error_rates import cer
from hf_ocrpost.models.composite.model import CompositeModel
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.learners.base import NO_STEPS, Learner, Start
from hf_ocrpost.training.material import Material
from hf_ocrpost.training.pairs import Document, evenly_sampled
from hf_ocrpost.training.validation import corrected_documents

logger = logging.getLogger(__name__)

_LINES_TO_RANK_BY = 2000


class CompositeLearner(Learner):
    model: CompositeModel
    takes_steps = False
    defaults = NO_STEPS

    def __init__(self, start: Start, material: Material, validation: Sequence[Document]) -> None:
        assert isinstance(start.model, CompositeModel)
        self.model, config = start.model, start.model.config
        kind = "an ensemble" if config.is_ensemble else "a combination, after Amrhein and Clematide (2018),"
        self.description = f"{kind} of {len(config.members)} models"
        if start.name:
            logger.warning(f"The members of {start.name} are not trained further; they are only weighed again.")
        if material.lexicon and config.is_ensemble:
            logger.warning("An ensemble uses no lexicon, so it is left out.")
        texts = ["\n".join(material.truths), *(text for text, _ in material.clean)]
        sources = [each for each in (*map(counted_words, texts), material.lexicon, self.model.lexicon) if each]
        if sources and not config.is_ensemble:
            self.model.keep_lexicon(load_lexicon(*sources))
        settings = Settings.of(config)
        self.window = settings.window
        # A member that was trained elsewhere has no alphabet to hand on.
        seen = set(settings.alphabet or "").union(*(ocr for document in validation for ocr, _ in document))
        # An earlier fit would not suit another ranking of the members.
        settings.uncalibrated(settings.window, settings.unrelated_lines, "".join(sorted(seen))).store(config)

    def finish(self, validation: Sequence[Document]) -> None:
        if not validation or self.model.config.is_ensemble:
            return
        sample, errors = evenly_sampled(validation, _LINES_TO_RANK_BY), []
        for model, tokenizer in self.model.members:
            corrected = corrected_documents(Corrector(model.to(self.model.device), tokenizer), sample)
            errors.append(cer(corrected.predictions, corrected.truth))
        self.model.config.ranking = sorted(range(len(errors)), key=errors.__getitem__)
