"""Metric modules for `evaluate`. Importing one loads `evaluate` and torch; `metric_path` loads neither."""

from pathlib import Path

from hf_ocrpost.errors import InputError

METRIC_NAMES = ("cer", "wer", "chrf", "bleu")


def metric_path(name: str) -> str:
    """Locates one of this package's metrics for `evaluate.load`, which then needs no network.

    Args:
        name: "cer", "wer", "chrf" or "bleu".

    Returns:
        The path of the metric's script.
    """
    if name not in METRIC_NAMES:
        raise InputError(f"expected the name of a metric, found {name!r}; use one of {', '.join(METRIC_NAMES)}")
    return str(Path(__file__).with_name(f"{name}.py"))
