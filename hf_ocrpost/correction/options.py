"""The one list of the options for running a corrector. The pipeline, jobs and commands all take theirs from it."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from hf_ocrpost.errors import InputError, check_integer, check_range
from hf_ocrpost.models.settings import check_prompt

PRECISIONS = ("auto", "fp32", "bf16", "int8")


@dataclass(frozen=True, kw_only=True)
class CorrectorOptions:
    """`Corrector` documents each. Making one checks what can be checked without the model."""

    threshold: float | None = None
    batch_size: int | None = None
    unrelated_lines: bool | None = None
    precision: str | None = None
    screen: Any = None
    screen_threshold: float | None = None
    factors: Mapping[str, object] | None = None
    rescorer: str | os.PathLike[str] | None = None
    prompt: str | None = None
    keep: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None = None

    def __post_init__(self) -> None:
        if self.precision is not None and self.precision not in PRECISIONS:
            raise InputError(f"expected a precision of {', '.join(PRECISIONS)}, found {self.precision!r}; try auto")
        if self.screen_threshold is not None:
            if self.screen is None:
                raise InputError("screen_threshold needs a screen; name one, or leave the threshold out")
            check_range(1, self.screen_threshold, "screen_threshold", "try 0.3 to send more lines to the main model")
        if not isinstance(self.rescorer, str | os.PathLike | None) or self.rescorer == "":
            raise InputError(f"expected a model's name or folder as the rescorer, found {self.rescorer!r:.40}")
        check_prompt(self.prompt)
        if self.threshold is not None:
            check_range(1, self.threshold, "threshold", "try 0.9 for fewer and safer edits")
        if self.batch_size is not None:
            check_integer(self.batch_size, "batch_size", least=1)


CORRECTOR_OPTIONS = tuple(each.name for each in fields(CorrectorOptions))


def corrector_keywords(options: CorrectorOptions) -> dict[str, Any]:
    return {name: getattr(options, name) for name in CORRECTOR_OPTIONS}


def find_for_one_model(options: CorrectorOptions) -> str | None:
    """The first option given that the packaged models cannot share."""
    names = ("factors", "screen", "prompt") if options.rescorer else ("factors", "screen", "precision", "prompt")
    return next((name for name in names if getattr(options, name)), None)
