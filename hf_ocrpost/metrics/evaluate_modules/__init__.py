"""Where the `evaluate` modules are. Importing them loads `evaluate`, and so torch; finding them does not."""

from pathlib import Path

from hf_ocrpost.errors import InputError

METRIC_NAMES = ("cer", "wer", "chrf", "bleu")


def metric_path(name: str) -> str:
    """The script to give `evaluate.load` for `cer`, `wer`, `chrf` or `bleu`. It needs no network."""
    if name not in METRIC_NAMES:
        raise InputError(f"expected the name of a metric, found {name!r}; use one of {', '.join(METRIC_NAMES)}")
    return str(Path(__file__).parent / "evaluate_modules" / f"{name}.py")
