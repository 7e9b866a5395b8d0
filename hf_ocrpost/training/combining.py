"""Combining trained models into one, which the trainer then calibrates and saves like any other."""

import logging
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.documents.model_folder import ADAPTER_CONFIG, is_model_folder, list_model_files
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon import load_lexicon
from hf_ocrpost.lexicon.lexicon import count_words
from hf_ocrpost.metrics.error_rates import cer
from hf_ocrpost.models.composite import CompositeConfig, CompositeModel, Member
from hf_ocrpost.models.families import SEQ2SEQ, model_family
from hf_ocrpost.models.generative.seq2seq.decoder import describe_decoder
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.locations import locate
from hf_ocrpost.models.saving import save_compatible
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.training.config import NO_STEPS
from hf_ocrpost.training.data.pairs import PairedDocument, sample_evenly
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.learner import Learner, StartingPoint
from hf_ocrpost.training.redaction import public_path, python_literal
from hf_ocrpost.training.validation import correct_documents

logger = logging.getLogger(__name__)

_RANKING_LINES = 2000


def combine(models: Sequence[str | os.PathLike[str]], *, ensemble: bool = False) -> CompositeModel:
    """Combines trained models into one.

    Args:
        models: Two or more models, each a folder, a Hub id or the name of a model that ships in the package.
        ensemble: Whether to average the models' probabilities, for which they must be taggers or encoder-decoders with
            the same vocabulary. By default their outputs are combined by rules.

    Returns:
        An uncalibrated model. Give it to `PostCorrectionTrainer`, with an `eval_dataset` that none of `models` was
            trained on.
    """
    if isinstance(models, str | os.PathLike) or len(models) < 2:
        raise InputError("expected a list of two or more models to combine, found fewer; name more")
    composite = CompositeModel(CompositeConfig(is_ensemble=ensemble))
    for name in models:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            member = load_model(name)
            # An adapter is saved with its base model, so that the result stands alone.
            is_whole = is_model_folder(folder := locate(name)) and not Path(folder, ADAPTER_CONFIG).exists()
            if not (is_whole and hasattr(member[0].config, "ocrpost")):
                save_compatible(*member, Path(folder := scratch), None)
            files = [file for file in list_model_files(Path(folder)) if file.name != "README.md"]
            composite.add_member(public_path(os.fspath(name)), files)
    if ensemble:
        _check_ensemble_members(composite.members, [os.fspath(name) for name in models])
    settings = [Settings.from_config(member.model.config) for member in composite.members]
    Settings(
        window=min(each.window for each in settings),
        unrelated_lines=settings[0].unrelated_lines,
        keep_typography=any(each.keep_typography for each in settings),
        alphabet="".join(sorted(set().union(*(each.alphabet or "" for each in settings)))),
        factors=sorted({tuple(factor) for each in settings for factor in each.factors}),
    ).store(composite.config)
    return composite


def _check_ensemble_members(members: Sequence[Member], names: Sequence[str]) -> None:
    advice = "combine them without the ensemble option"
    for member, name in zip(members, names, strict=True):
        family = model_family(member.model.config)
        if family != "tagger" and not (family == SEQ2SEQ and describe_decoder(member.model)):
            found = member.model.config.model_type.removeprefix("ocrpost-")
            raise InputError(f"expected taggers, T5, BART or mBART in an ensemble, found {found} in {name}; {advice}")
        if _vocabulary(member) != _vocabulary(members[0]):
            raise InputError(f"{name} differs from {names[0]} in vocabulary or unit; {advice}")


def _vocabulary(member: Member) -> tuple[object, ...]:
    config, settings = member.model.config, Settings.from_config(member.model.config)
    if member.tokenizer is None:
        return config.characters, config.edits, settings.factors
    input_format = settings.unit, settings.boundary, getattr(config, "prefix", None), config.decoder_start_token_id
    return member.tokenizer.get_vocab(), config.vocab_size, settings.factors, *input_format


class CompositeLearner(Learner):
    model: CompositeModel
    defaults = NO_STEPS
    uses_lexicon = True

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
            raise InputError("an ensemble uses no lexicon; leave it out")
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

    def describe_origin(self) -> str:
        names = ", ".join(python_literal(member["name"]) for member in self.model.config.members)
        return f"combine([{names}], ensemble={self.model.config.is_ensemble})"

    def finish(self, validation: Sequence[PairedDocument]) -> None:
        if not validation or self.model.config.is_ensemble:
            return
        sample, errors = sample_evenly(validation, _RANKING_LINES), []
        for model, tokenizer in self.model.members:
            corrected = correct_documents(Corrector(model.to(self.model.device), tokenizer), sample)
            errors.append(cer(corrected.predictions, corrected.truth))
        self.model.config.ranking = sorted(range(len(errors)), key=errors.__getitem__)
