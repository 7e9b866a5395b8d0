"""The families of correction models and their properties. Importing this module imports no model code."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from hf_ocrpost.errors import InputError

DEFAULT_METHOD = "tagger"
SEQ2SEQ, DECODER_ONLY, COMPOSITE = "seq2seq", "decoder-only", "composite"
# These families write text token by token. They use the classes of transformers, and have a tokenizer.
GENERATIVE = (SEQ2SEQ, DECODER_ONLY)
# On a CPU these run from NumPy arrays, without torch.
LATTICE_TYPES = ("ocrpost-tagger", "ocrpost-channel")
# These methods train line recognizers, not correction models.
RECOGNIZERS = ("recognizer", "recognizer-paper")
RECOGNIZER_TYPE, GENERATOR_TYPE = "ocrpost-recognizer", "ocr-error-generator"
# A folder of this type holds no model, only a calibration for another program's output.
PREDICTIONS_TYPE = "ocrpost-predictions"
# The pipeline's task.
TASK = "text2text-generation"


@dataclass(frozen=True)
class Family:
    """One family of models. Its `model_type` is `ocrpost-` followed by the family's name.

    `model`, `proposer` and `learner` are class paths for `import_class`. `methods` are the values of `--method` that
    train such a model from scratch. `takes_steps` is true if it is trained by gradient descent.
    """

    model: str
    proposer: str
    learner: str
    methods: tuple[str, ...]
    takes_steps: bool = True
    needs_pairs: bool = True


FAMILIES = {
    "tagger": Family(
        "hf_ocrpost.models.tagger.model.TaggerModel",
        "hf_ocrpost.models.tagger.proposer.LatticeProposer",
        "hf_ocrpost.training.tagger.learner.TaggerLearner",
        methods=("tagger",),
    ),
    "channel": Family(
        "hf_ocrpost.models.tagger.model.ChannelModel",
        "hf_ocrpost.models.tagger.proposer.LatticeProposer",
        "hf_ocrpost.training.tagger.learner.ChannelLearner",
        methods=("channel",),
        takes_steps=False,
    ),
    SEQ2SEQ: Family(
        "transformers.AutoModelForSeq2SeqLM",
        "hf_ocrpost.models.generative.seq2seq.proposer.Seq2SeqProposer",
        "hf_ocrpost.training.generative.Seq2SeqLearner",
        methods=("char", "wordpiece", "sentencepiece"),
    ),
    DECODER_ONLY: Family(
        "transformers.AutoModelForCausalLM",
        "hf_ocrpost.models.generative.decoder_only.proposer.DecoderOnlyProposer",
        "hf_ocrpost.training.generative.DecoderOnlyLearner",
        methods=(),
    ),
    "spelling": Family(
        "hf_ocrpost.baselines.spelling.model.SpellingModel",
        "hf_ocrpost.baselines.spelling.model.SpellingProposer",
        "hf_ocrpost.baselines.spelling.learner.SpellingLearner",
        methods=("spelling",),
        takes_steps=False,
        needs_pairs=False,
    ),
    "rules": Family(
        "hf_ocrpost.baselines.rules.model.RulesModel",
        "hf_ocrpost.baselines.rules.model.RulesProposer",
        "hf_ocrpost.baselines.rules.learner.RulesLearner",
        methods=("rules",),
        takes_steps=False,
    ),
    "words": Family(
        "hf_ocrpost.baselines.words.model.WordsModel",
        "hf_ocrpost.baselines.words.proposer.WordsProposer",
        "hf_ocrpost.baselines.words.learner.WordsLearner",
        methods=("context", "context-paper", "natas", "natas-paper"),
    ),
    COMPOSITE: Family(
        "hf_ocrpost.models.composite.CompositeModel",
        "hf_ocrpost.correction.combination.Combination",
        "hf_ocrpost.training.combining.CompositeLearner",
        methods=(),
        takes_steps=False,
        needs_pairs=False,
    ),
}
METHOD_FAMILIES = {method: name for name, family in FAMILIES.items() for method in family.methods}
# The class for each `model_type` that this package defines.
MODEL_CLASSES = {f"ocrpost-{name}": family.model for name, family in FAMILIES.items() if name not in GENERATIVE} | {
    RECOGNIZER_TYPE: "hf_ocrpost.models.recognizer.RecognizerModel",
    GENERATOR_TYPE: "hf_ocrpost.baselines.error_generator.model.GeneratorModel",
}


def model_family(config: Any) -> str:
    if config.model_type == RECOGNIZER_TYPE:
        raise InputError(f"{config.name_or_path} is a line recognizer, not a corrector; try `hf-ocrpost recognize`")
    if config.model_type.startswith("ocrpost-"):
        return config.model_type.removeprefix("ocrpost-")
    if getattr(config, "is_encoder_decoder", False):
        return SEQ2SEQ
    from transformers.models.auto import modeling_auto

    # BERT and its like have a causal class too, but were not trained for it.
    is_masked = config.model_type in modeling_auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES
    is_encoder = is_masked and not getattr(config, "is_decoder", False)
    if config.model_type in modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES and not is_encoder:
        return DECODER_ONLY
    raise InputError(
        "expected a corrector, an encoder-decoder or a decoder-only model, "
        f"found a model of type {config.model_type} in {config.name_or_path}; try one made by `hf-ocrpost train`"
    )


def has_lattice(model: Any) -> bool:
    """Whether it is a tagger or a noisy-channel model, as a torch module or as arrays."""
    return getattr(getattr(model, "config", None), "model_type", None) in LATTICE_TYPES


def import_class(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)
