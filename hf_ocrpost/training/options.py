"""Each option of training, stated once. The config, the flags of `train`, the refusals and the model card follow.

This module imports no library, so that `--help` is instant.
"""

import math
import re
from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields
from typing import Any, NamedTuple

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.config_checks import PROMPT_FIELD, WINDOW_SIZES
from hf_ocrpost.models.families import DECODER_ONLY, FAMILIES, SEQ2SEQ

MIN_PRINTED_LINES, DEFAULT_PRINTED_LINES = 100, 8000

CORRECTORS = tuple(FAMILIES)
_LATTICE, _WORDS = ("tagger", "channel"), ("words",)


class Rule(NamedTuple):
    """What a value must be, in words that follow the option's name in a message."""

    expected: str
    accepts: Callable[[Any], object]
    advice: str = "leave it out for the default"

    def check(self, name: str, value: Any) -> None:
        for each in value if isinstance(value, list) else [value]:
            if each is None or not self.accepts(each):
                raise InputError(f"expected {name} {self.expected}, found {each!r:.60}; {self.advice}")


def _one_of(*choices: object) -> Rule:
    return Rule(f"to be one of {', '.join(map(str, choices))}", choices.__contains__)


def _matching(kind: str, pattern: str, example: str) -> Rule:
    return Rule(
        f"to be {kind} for the model card",
        lambda value: re.fullmatch(pattern, str(value), re.A | re.I),
        f"try one like {example}",
    )


POSITIVE = Rule("above 0", lambda value: 0 < value < math.inf)


class Option(NamedTuple):
    """`flag` is the placeholder of its value in `train --help`: "" for a switch, and None if it has no flag there.

    `alone` is the value of a flag that is given without one. `only` lists the families that take the option, unless
    every model does.
    """

    help: str
    flag: str | None = None
    alone: str | None = None
    rule: Rule | None = None
    only: tuple[str, ...] | None = None
    is_path: bool = False


# A field's own metadata cannot hold these, since `HfArgumentParser` passes all of it on to argparse.
_DECLARED: dict[Field, Option] = {}


def option(default: Any, text: str, **details: Any) -> Any:
    initial = {"default_factory": list} if default == [] else {"default": default}
    declared = field(**initial, kw_only=True, metadata={"help": text})
    _DECLARED[declared] = Option(text, **details)
    return declared


@dataclass
class TrainingOptions:
    """The options that `PostCorrectionConfig` adds to Trainer's. Creating one checks each value."""

    minutes: float | None = option(
        None, "Train for this long. By default the size of the data decides.", flag="N", rule=POSITIVE
    )
    validation_share: float = option(0.1, "The fraction of the pairs to hold out, if there is no eval_dataset.")
    validation_lines: int = option(1000, "The most lines in each evaluation during training.", rule=POSITIVE)
    patience: int | None = option(
        None, "Stop after this many evaluations with no improvement. By default 5 for a recognizer.", rule=POSITIVE
    )
    calibration_minutes: float | None = option(
        None, "The time limit for calibration. By default a sixth of the training time.", rule=POSITIVE, only=CORRECTORS
    )
    overwrite: bool = option(False, "Start again, replacing the model or the checkpoints in the folder.", flag="")

    injected_share: float | None = option(
        None,
        "The fraction of training lines that have injected errors; 0 for real pairs only.",
        flag="P",
        rule=Rule("from 0 to 1", lambda value: 0 <= value <= 1, "try 0.5"),
        only=CORRECTORS,
    )
    printed_lines: int | None = option(
        None,
        f"About how many lines of the clean text to print. By default {DEFAULT_PRINTED_LINES}.",
        flag="N",
        rule=Rule(f"of {MIN_PRINTED_LINES} or more", lambda value: value >= MIN_PRINTED_LINES),
        only=CORRECTORS,
    )
    pairs_origin: str = option(
        "corrected",
        "How the pairs were made: corrected, injected, printed, mined or guessed.",
        rule=_one_of("corrected", "injected", "printed", "mined", "guessed"),
        only=CORRECTORS,
    )
    unrelated_lines: bool | None = option(
        None, "Whether lines are random samples and not running text. By default detected.", flag="", only=CORRECTORS
    )
    ignore_conventions: bool = option(
        False, "Do not learn or score the ground truth's own hyphens, quotes or spacing.", flag="", only=CORRECTORS
    )
    keep_typography: bool | None = option(
        None,
        "Never change the long s or the style of quotes and hyphens. "
        "By default as the fine-tuned model did, or on if the pairs are all printed.",
        flag="",
        only=CORRECTORS,
    )
    keep_uncorrected: bool = option(
        False, "Also use the stretches of ground truth that nobody seems to have corrected.", flag="", only=CORRECTORS
    )

    second_pass: bool | None = option(
        None,
        "Whether a tagger or channel also learns whole words. By default it does, or as the fine-tuned model did.",
        flag="",
        only=_LATTICE,
    )
    count_validation: bool = option(
        False, "After scoring, add the validation ground truth to the language model.", only=_LATTICE
    )
    max_ngrams: int | None = option(
        None,
        "The most n-grams of characters in the language models. By default 4,500,000.",
        rule=POSITIVE,
        only=_LATTICE,
    )
    rescorer: str | None = option(
        None,
        "A causal language model to fit the model to as a rescorer, on the validation text.",
        flag="MODEL",
        only=_LATTICE,
        is_path=True,
    )
    prompt: str | None = option(
        None,
        f"What a decoder-only model is asked, with {PROMPT_FIELD} where the line goes.",
        flag="TEXT",
        only=(DECODER_ONLY,),
    )

    # The options of Amrhein and Clematide (2018).
    factors: list[str] = option(  # noqa: RUF009
        [], "Metadata columns to condition on, such as period.", flag="COLUMN", only=("tagger", SEQ2SEQ)
    )
    unit: str | None = option(
        None,
        "What an encoder-decoder translates at a time: line, word or context.",
        flag="UNIT",
        rule=_one_of("line", "word", "context"),
        only=(SEQ2SEQ,),
    )
    glyphs: str | None = option(
        None,
        "Initialize the embeddings from images of the letters: a font file, or default.",
        flag="FONT",
        alone="default",
        only=("tagger", SEQ2SEQ),
        is_path=True,
    )
    error_share: float | None = option(
        None,
        "Drop error-free examples until this fraction of examples has errors.",
        flag="P",
        rule=Rule("above 0 and up to 1", lambda value: 0 < value <= 1, "try 0.5"),
        only=(*_LATTICE, SEQ2SEQ, DECODER_ONLY),
    )

    window_words: int | None = option(
        None,
        "How many words the context model reads: 1, 3 (the default) or 5.",
        rule=_one_of(*WINDOW_SIZES),
        only=_WORDS,
    )
    post_filter: bool | None = option(None, "For context and natas: output only words in the lexicon.", only=_WORDS)
    spelling: str | None = option(
        None,
        "For context and natas: keep (the default) or modernise historical spelling.",
        rule=_one_of("keep", "modernise"),
        only=_WORDS,
    )

    language: str | None = option(
        None,
        "For the model card: the language of the text, such as is.",
        flag="CODE",
        rule=_matching("a language code", r"[a-z]{2,3}(-[a-z0-9]{2,8})*|multilingual", "is or sv-FI"),
    )
    license: str | None = option(
        None,
        "For the model card: the model's licence, such as apache-2.0.",
        flag="ID",
        rule=_matching("a licence id", r"\w[\w.+-]*", "apache-2.0"),
    )
    datasets: list[str] = option(  # noqa: RUF009
        [],
        "For the model card: Hub ids of the data, pairs first.",
        rule=_matching("the Hub id of a data set", r"\w[\w.-]*(/\w[\w.-]*)?", "owner/name"),
    )
    credits: str | None = option(None, "For the model card: who made the training data, in Markdown.")

    def __post_init__(self) -> None:
        self.factors, self.datasets = (
            [each] if isinstance(each, str) else list(each) for each in (self.factors, self.datasets)
        )
        for each in fields(self):
            value, rule = getattr(self, each.name), _DECLARED[each].rule if each in _DECLARED else None
            if rule and value is not each.default:
                rule.check(each.name, value)
        if self.rescorer and self.second_pass is False:
            raise InputError("a rescorer needs the second pass; leave one of the two options out")


OPTIONS = {each.name: _DECLARED[each] for each in fields(TrainingOptions)}
