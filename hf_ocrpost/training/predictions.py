"""Fitting the confidence of another program's edits on corrected pairs."""

import json
import os
import shutil
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import chain, groupby
from pathlib import Path
from typing import NamedTuple

from datasets import Dataset

from hf_ocrpost.correction.system import GuardedEdits, System
from hf_ocrpost.documents.model_folder import list_model_files
from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.scores import Scores, score
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.noise.extraction import require_texts
from hf_ocrpost.predictions.guarding import (
    CONFIG_KEY,
    DEFAULT_SETTINGS,
    PREDICTIONS_TYPE,
    PredictionGuard,
    StoredCalibration,
    calibration_system,
    read_config,
)
from hf_ocrpost.predictions.proposer import Predictions
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.text.normalization import to_nfc
from hf_ocrpost.text.passages import Passage
from hf_ocrpost.training.calibration.edits import calibrate_edits
from hf_ocrpost.training.calibration.samples import CalibrationSample
from hf_ocrpost.training.checkpoints import OutputFolder, write_model
from hf_ocrpost.training.data.pairs import Pair, require_pairs, rows_by_document, split_documents
from hf_ocrpost.training.rescoring import find_model_folder

_MIN_EDITS = 50
# Every fifth piece is held out once, to show what the calibration gains.
_PIECE_LINES, _HELD_OUT_EVERY = 100, 5
# A table is corrected in long stretches and a page alone, so the calibration sees both.
_STRETCH_PIECES = 20


class _Judged(NamedTuple):
    sample: CalibrationSample
    found: GuardedEdits


def calibrate_predictions(
    pairs: Dataset,
    predictions: str | Sequence[str],
    *,
    output_dir: str | os.PathLike[str],
    model: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> dict[str, Scores]:
    """Learns which edits of another program to trust, and saves that as a folder for `PredictionGuard`.

    Args:
        pairs: Pairs with the columns ocr and truth, which the program was not trained on.
        predictions: What it made of that OCR: a string for each row, or all of it as one string.
        output_dir: The folder to save the calibration in.
        model: A model that gives a second opinion on each edit. The folder gets a copy of it.
        overwrite: Whether to replace a model in that folder.

    Returns:
        The `Scores` of the "default" guard and of a "calibrated" one, on a part of the pairs that it did not see.
    """
    output = OutputFolder(os.fspath(output_dir), overwrite=overwrite)
    config = {"model_type": PREDICTIONS_TYPE} if model is None else read_config(model)
    rows = rows_by_document(require_pairs(pairs, "pairs"))
    documents = [[Pair(_as_line(row.ocr), _as_line(row.truth)) for row in each] for each in rows]
    pieces = split_documents(documents, _PIECE_LINES)
    if not isinstance(predictions, str) and len(predictions) != len(pairs):
        raise InputError(f"expected {len(pairs):,} predictions, found {len(predictions):,}; give one for each row")
    outputs = Predictions([predictions]) if isinstance(predictions, str) else _by_row(predictions)
    system = calibration_system(PredictionGuard(model), outputs)

    samples, first = [], 0
    for piece in pieces:
        samples.append(CalibrationSample(piece, first, is_real=True))
        first += len(piece)
    judged = [_judge(system, [sample]) for sample in samples]
    if (edits := sum(len(each.found.edits) for each in judged)) < _MIN_EDITS or len(judged) < 2:
        raise InputError(
            f"the predictions make {edits} usable edits in {first:,} lines, which is too little to calibrate on; "
            "check that they are of this OCR, and give over 100 lines or several documents"
        )
    held_out = judged[-1::-_HELD_OUT_EVERY]
    trial = _fit([each for each in judged if not any(each is other for other in held_out)])
    scores = {
        name: _score(replace(system, settings=settings), held_out)
        for name, settings in (("default", DEFAULT_SETTINGS), ("calibrated", trial))
    }
    stretches = [_judge(system, samples[at : at + _STRETCH_PIECES]) for at in range(0, len(samples), _STRETCH_PIECES)]
    stored = StoredCalibration()
    _fit([*judged, *(each for each in stretches if len(each.sample.pairs) > _PIECE_LINES)]).store(stored)

    def write(folder: Path) -> None:
        for file in list_model_files(find_model_folder(model)) if model else ():
            shutil.copyfile(file, folder / file.name)
        (folder / "config.json").write_text(json.dumps(config | {CONFIG_KEY: asdict(stored)}), encoding="utf-8")

    write_model(output.folder, write)
    return scores


def _as_line(text: str) -> str:
    return " ".join(to_nfc(text).splitlines())


def _by_row(predictions: Sequence[str]) -> Predictions:
    """A row that `load_pairs` split into lines gives each of them its whole prediction, so those stay together."""
    runs = [list(run) for _, run in groupby(enumerate(require_texts(predictions, "predictions")), lambda row: row[1])]
    return Predictions([run[0][1] for run in runs], [run[0][0] for run in runs])


def _judge(system: System, samples: Sequence[CalibrationSample]) -> _Judged:
    sample = samples[0]._replace(pairs=[*chain(*(each.pairs for each in samples))])
    [found] = system.find_edits([Passage.from_lines(sample.lines, first_line=sample.first_line)])
    return _Judged(sample, found)


def _fit(judged: Sequence[_Judged]) -> Settings:
    settings = calibrate_edits(DEFAULT_SETTINGS, [each.sample for each in judged], [each.found for each in judged])
    return settings if settings.beats_input else replace(settings, threshold=1.0)


def _score(system: System, judged: Sequence[_Judged]) -> Scores:
    rows = []
    for sample, found in judged:
        accepted = system.accept(found)
        rows += [(ocr, apply_edits(ocr, accepted[line]), truth) for line, (ocr, truth, _) in enumerate(sample.pairs)]
    ocr, corrected, truth = map(list, zip(*rows, strict=True))
    return score(predictions=corrected, references=truth, ocr=ocr)
