"""What a model carries besides its weights: the `ocrpost` entry of its `config.json`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from hf_ocrpost.errors import InputError
from hf_ocrpost.models.config_checks import SETTINGS, check_values

FORMAT_VERSION = 1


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
    def of(cls, config: Any) -> "Settings":
        stored = getattr(config, "ocrpost", None)
        if stored is None:
            return cls()
        version = stored.get("format_version") if isinstance(stored, dict) else None
        if version != FORMAT_VERSION:
            raise InputError(
                f"expected a model of format version {FORMAT_VERSION}, found version {version}; upgrade hf-ocrpost"
            )
        values = {name: value for name, value in stored.items() if name != "format_version"}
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
        config.ocrpost = {"format_version": FORMAT_VERSION, **asdict(self)}
