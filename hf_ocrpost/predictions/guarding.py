"""`PredictionGuard`: another program's output in, and only its safe corrections out."""

import json
import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.correction.keep import KeepList, KeepSource
from hf_ocrpost.correction.options import CorrectorOptions
from hf_ocrpost.correction.system import System
from hf_ocrpost.documents.model_folder import is_model_folder
from hf_ocrpost.documents.versions import StoredFormat
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.families import PREDICTIONS_TYPE
from hf_ocrpost.models.locations import locate
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.noise.extraction import require_texts
from hf_ocrpost.predictions.opinion import SecondOpinion
from hf_ocrpost.predictions.proposer import PredictionProposer, Predictions
from hf_ocrpost.text.edits import Correction

logger = logging.getLogger(__name__)

# The entry of `config.json` that holds a calibration.
CONFIG_KEY = "predictions"
CALIBRATION_FORMAT = StoredFormat("a calibration for predictions", [lambda stored: stored | {"starts_from_size": True}])
DEFAULT_SETTINGS = Settings(window=2000, keep_typography=True)


@dataclass
class StoredCalibration:
    """The value of `CONFIG_KEY`. `Settings` reads and writes `ocrpost`, as it does in a model's config.

    The networks of version 1 add to the log-odds by size, which its migration notes as `starts_from_size`.
    """

    format_version: int = CALIBRATION_FORMAT.version
    ocrpost: dict[str, Any] | None = None


class PredictionGuard:
    """Takes the safe corrections out of another program's output, such as a large language model's.

    The output may be reflowed, come after reasoning, in JSON or in Markdown, and have loops or holes. The OCR's lines
    are kept. A change is made if an engine could have misread the page so, by the packaged model of the language.

    Args:
        model: A model that gives a second opinion on each edit, or a folder from `calibrate_predictions`.
        threshold: Make only edits with at least this confidence, from 0 to 1.
        keep, device: As for `Corrector.from_pretrained`.

    Example:
        >>> from hf_ocrpost import PredictionGuard
        >>> answer = "Here is the corrected text: The committee met on Monday, and adjourned."
        >>> PredictionGuard().correct("Tbe com-\\nmittee met on Mouday,\\nand adjourned.", answer).text
        'The com-\\nmittee met on Monday,\\nand adjourned.'
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | None = None,
        *,
        threshold: float | None = None,
        keep: KeepSource | None = None,
        device: str | None = None,
    ) -> None:
        CorrectorOptions(threshold=threshold)
        config = {} if model is None else read_config(model)
        self._opinion = None
        if model is not None and config.get("model_type") != PREDICTIONS_TYPE:
            self._opinion = SecondOpinion(Corrector.from_pretrained(model, device=device))
        elif device is not None:
            raise InputError("device is only for a model that gives a second opinion; leave it out")
        stored = CALIBRATION_FORMAT.migrate(config[CONFIG_KEY]) if CONFIG_KEY in config else {}
        settings = _read_settings(stored) if stored else DEFAULT_SETTINGS
        self._starts_from_size = bool(stored.get("starts_from_size"))
        if settings.beats_input is False and threshold is None:
            logger.warning("This system did not beat its input on the corrected pairs, so none of its edits is made.")
        self._settings = settings if threshold is None else replace(settings, threshold=threshold)
        self._keep = KeepList() if keep is None else KeepList.read(keep)

    @property
    def threshold(self) -> float:
        """The confidence that an edit needs."""
        return self._settings.threshold

    def correct(self, text: str, prediction: str) -> Correction:
        """Corrects one text.

        Args:
            text: The OCR, of any number of lines. A long text shows better how the program behaves.
            prediction: What the program made of it.

        Returns:
            A `Correction`, with the corrected `text` and its `edits`.
        """
        return self._corrector_for(Predictions(require_texts([prediction], "the prediction"))).correct(text)

    def correct_lines(
        self, lines: Iterable[str], predictions: Iterable[str], *, documents: Iterable[str | None] | None = None
    ) -> list[str]:
        """Corrects rows that each have their own prediction. Neighbouring rows of one document are judged together.

        Args:
            lines: The rows of OCR.
            predictions: What the program made of each row.
            documents: The name of each row's document. By default all rows are of one document.

        Returns:
            The corrected text of each row.
        """
        rows, outputs = _list_texts(lines, "lines"), _list_texts(predictions, "predictions")
        names: Sequence[str | None] = [None] * len(rows) if documents is None else list(documents)
        if not len(rows) == len(outputs) == len(names):
            raise InputError(f"expected a prediction and any document for each of {len(rows)} lines; pass one each")
        corrected = []
        for _, group in groupby(zip(names, rows, outputs, strict=True), lambda row: row[0]):
            _, own, theirs = zip(*group, strict=True)
            corrected += self._corrector_for(Predictions.for_rows(own, theirs)).correct_lines(own)
        return corrected

    def _corrector_for(self, predictions: Predictions) -> Corrector:
        proposer = PredictionProposer(predictions, self._opinion, starts_from_size=self._starts_from_size)
        return Corrector(System(proposer, self._settings, self._keep, set()))


def calibration_system(guard: PredictionGuard, predictions: Predictions) -> System:
    """For fitting a calibration: without any that the guard has, and without notices."""
    return System(
        PredictionProposer(predictions, guard._opinion, gives_notices=False), DEFAULT_SETTINGS, warnings=set()
    )


def guarded_corrector(guard: PredictionGuard, predictions: Predictions) -> Corrector:
    """For the rest of the package: a corrector of the one document that `predictions` are for."""
    return guard._corrector_for(predictions)


def read_config(model: str | os.PathLike[str]) -> dict[str, Any]:
    """A folder is read without transformers, which a calibration alone does not need."""
    if not is_model_folder(location := locate(model)):
        from hf_ocrpost.models.loading import load_config

        return load_config(model).to_dict()
    try:
        return dict(json.loads(Path(location, "config.json").read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"the config.json of {os.fspath(model)} is damaged; restore the file") from None


def _read_settings(stored: dict[str, Any]) -> Settings:
    return Settings.from_config(StoredCalibration(ocrpost=stored.get("ocrpost") or {}))


def _list_texts(texts: Iterable[str], name: str) -> list[str]:
    if isinstance(texts, str):
        raise InputError(f"expected several strings as {name}, found one; call correct()")
    return require_texts(texts, name)
