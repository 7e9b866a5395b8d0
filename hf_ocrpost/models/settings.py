"""A model's settings, which are stored in the `ocrpost` entry of its `config.json`, and its factors.

Factors are metadata that a model can be conditioned on, such as a text's period (Sennrich and Haddow 2016).
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from hf_ocrpost.documents.versions import Stored, StoredFormat
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.config_checks import PROMPT_FIELD, SETTINGS_CHECKS, check_values

logger = logging.getLogger(__name__)

# (name, value) pairs. A factor that is left out is unknown.
Factors = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Settings:
    """How to run a model and interpret its scores. The defaults suit a checkpoint that was trained elsewhere."""

    window: int = 128
    threshold: float = 0.5
    unrelated_lines: bool = False
    alphabet: str | None = None
    calibration: dict[str, Any] | None = None
    beats_input: bool | None = None
    detection: dict[str, Any] | None = None
    factors: Sequence[Sequence[str]] = ()
    unit: str = "line"
    boundary: str = ""
    spelling_weight: float = 0.0
    letters: str | None = None
    language: dict[str, Any] | None = None
    keep_typography: bool = False
    prompt: str | None = None
    answer_prefix: str = ""
    sure_confidence: float | None = None
    # Pairs that are both right. Training makes none, and a fine-tuned model inherits none.
    spellings: Sequence[Sequence[str]] = ()
    # The networks that estimate a text's error rate. Without them, the package's own are used.
    quality: dict[str, Any] | None = None

    @classmethod
    def from_config(cls, config: Any) -> "Settings":
        stored = getattr(config, "ocrpost", None)
        if stored is None:
            return cls()
        values = {name: value for name, value in MODEL_FORMAT.migrate(stored).items() if name != "format_version"}
        if unknown := values.keys() - SETTINGS_CHECKS.keys():
            raise InputError(f"config.json has the unknown setting ocrpost.{min(unknown)}; restore the file")
        check_values(values, SETTINGS_CHECKS, prefix="ocrpost.")
        return cls(**values)

    @property
    def factor_names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.factors))

    def without_calibration(self, window: int, unrelated_lines: bool, alphabet: str) -> "Settings":
        """Returns the settings for a model in training: the input format is kept, and all fitted values are reset."""
        input_format: dict[str, Any] = {"factors": self.factors, "unit": self.unit, "boundary": self.boundary}
        input_format |= {"spelling_weight": self.spelling_weight, "prompt": self.prompt}
        input_format |= {"answer_prefix": self.answer_prefix}
        return Settings(window, unrelated_lines=unrelated_lines, alphabet=alphabet, **input_format)

    def with_calibration_of(self, other: "Settings") -> "Settings":
        fitted = ("threshold", "calibration", "beats_input", "detection", "sure_confidence", "spellings", "quality")
        return replace(self, **{name: getattr(other, name) for name in fitted})

    def store(self, config: Any) -> None:
        config.ocrpost = {"format_version": MODEL_FORMAT.version, **asdict(self)}
        # Earlier releases refuse a setting that they do not know.
        for name in ("prompt", "answer_prefix", "sure_confidence", "spellings", "quality"):
            if not config.ocrpost[name]:
                del config.ocrpost[name]


def check_prompt(prompt: object) -> None:
    if not SETTINGS_CHECKS["prompt"].accepts(prompt):
        raise InputError(
            f"expected a prompt with {PROMPT_FIELD} where the line goes, found {prompt!r:.40}; "
            f"try 'Correct the OCR errors: {PROMPT_FIELD}'"
        )


def parse_factors(given: Mapping[str, object] | None) -> Factors:
    if not isinstance(given, Mapping | None):
        raise InputError(f"expected factors as a mapping, found {type(given).__name__}; try {{'period': '1850'}}")
    return tuple((str(name), str(value)) for name, value in (given or {}).items() if value not in (None, ""))


def check_factors(known: Sequence[Sequence[str]], factors: Factors) -> None:
    for name, value in factors:
        if not (values := [each for known_name, each in known if known_name == name]):
            names = ", ".join(dict.fromkeys(known_name for known_name, _ in known)) or "it has none"
            raise InputError(f"expected a factor that the model was trained with ({names}), found {name!r}; drop it")
        if value not in values:
            logger.warning(f"The {name} {value} counts as unknown, since the model saw only {', '.join(values)}.")


def factor_ids(known: Sequence[Sequence[str]], factors: Iterable[tuple[str, str]]) -> list[int]:
    """Returns the indices of `factors` in `known`, the model's (name, value) pairs. Unseen values are left out."""
    wanted = set(factors)
    return [index for index, (name, value) in enumerate(known) if (name, value) in wanted]


def factor_token(index: int) -> str:
    return f"<factor_{index}>"


def factors_by_row(table: Any, names: Sequence[str]) -> list[Factors]:
    """Returns each row's factors, from those of the columns `names` that the table has."""
    columns = {name: table[name][:] for name in names if name in table.column_names}
    return [parse_factors({name: cells[row] for name, cells in columns.items()}) for row in range(len(table))]


def _add_feature_names(stored: Stored) -> Stored:
    """Migrates version 1, whose networks found features by position. `features: None` marks such a network."""

    def mark_unnamed(network: Any) -> Any:
        return network | {"features": None} if isinstance(network, dict) else network

    stored = stored | {"calibration": mark_unnamed(stored.get("calibration"))}
    if isinstance(detection := stored.get("detection"), dict):
        stored["detection"] = {name: mark_unnamed(value) for name, value in detection.items()}
    return stored


MODEL_FORMAT = StoredFormat("a model", [_add_feature_names])
