"""What a model carries besides its weights, in the `ocrpost` entry of its `config.json`.

Factors are metadata of a text that a model can be conditioned on, such as its period (Sennrich and Haddow 2016).
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.versions import Stored, StoredFormat
from hf_ocrpost.models.config_checks import SETTINGS, check_values

logger = logging.getLogger(__name__)

# Names with their values. One that is left out is unknown.
Factors = tuple[tuple[str, str], ...]


def parse_factors(given: Mapping[str, object] | None) -> Factors:
    if not isinstance(given, Mapping | None):
        raise InputError(f"expected factors as a mapping, found {type(given).__name__}; try {{'period': '1850'}}")
    return tuple((str(name), str(value)) for name, value in (given or {}).items() if value not in (None, ""))


def factor_ids(known: Sequence[Sequence[str]], factors: Iterable[tuple[str, str]]) -> list[int]:
    """Places in `known`, a model's list of names with values. A value that it never saw counts as unknown."""
    wanted = set(factors)
    return [index for index, (name, value) in enumerate(known) if (name, value) in wanted]


def factor_token(index: int) -> str:
    return f"<factor_{index}>"


def check_factors(known: Sequence[Sequence[str]], factors: Factors) -> None:
    for name, value in factors:
        if not (values := [each for own, each in known if own == name]):
            names = ", ".join(dict.fromkeys(own for own, _ in known)) or "it has none"
            raise InputError(f"expected a factor that the model was trained with ({names}), found {name!r}; drop it")
        if value not in values:
            logger.warning(f"The {name} {value} counts as unknown, since the model saw only {', '.join(values)}.")


def factors_by_row(table: Any, names: Sequence[str]) -> list[Factors]:
    """From those of the columns `names` that a data set has."""
    columns = {name: table[name][:] for name in names if name in table.column_names}
    return [parse_factors({name: cells[row] for name, cells in columns.items()}) for row in range(len(table))]


def _add_feature_names(stored: Stored) -> Stored:
    """Version 1 knew features by position. A network without names reads those features, in their order."""

    def marked(network: Any) -> Any:
        return network | {"features": None} if isinstance(network, dict) else network

    stored = stored | {"calibration": marked(stored.get("calibration"))}
    if isinstance(detection := stored.get("detection"), dict):
        stored["detection"] = {name: marked(value) for name, value in detection.items()}
    return stored


MODEL_FORMAT = StoredFormat("a model", [_add_feature_names])


@dataclass(frozen=True)
class Settings:
    """The defaults are those for a checkpoint that was trained elsewhere."""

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

    @classmethod
    def from_config(cls, config: Any) -> "Settings":
        stored = getattr(config, "ocrpost", None)
        if stored is None:
            return cls()
        values = {name: value for name, value in MODEL_FORMAT.migrate(stored).items() if name != "format_version"}
        if unknown := values.keys() - SETTINGS.keys():
            raise InputError(f"expected our own settings in config.json, found {min(unknown)}; restore the file")
        check_values(values, SETTINGS, prefix="ocrpost.")
        return cls(**values)

    @property
    def factor_names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.factors))

    def uncalibrated(self, window: int, unrelated_lines: bool, alphabet: str) -> "Settings":
        """For a model in training, which keeps only the form of its input."""
        form: dict[str, Any] = {"factors": self.factors, "unit": self.unit, "boundary": self.boundary}
        form["spelling_weight"] = self.spelling_weight
        return Settings(window, unrelated_lines=unrelated_lines, alphabet=alphabet, **form)

    def store(self, config: Any) -> None:
        config.ocrpost = {"format_version": MODEL_FORMAT.version, **asdict(self)}
