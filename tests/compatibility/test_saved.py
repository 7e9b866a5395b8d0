"""Every release must open what is in `saved`. Add to that folder, and never change or remake what is there."""

import json
import shutil
from pathlib import Path

import pytest

from hf_ocrpost import (
    ConfusionTable,
    Corrector,
    Detector,
    LearnedInjector,
    PostCorrectionConfig,
    PostCorrectionTrainer,
    PredictionGuard,
    QualityEstimator,
    Recognizer,
    load_pairs,
)
from hf_ocrpost.cli import main
from hf_ocrpost.endpoint.store import AnswerStore
from hf_ocrpost.models.families import FAMILIES, model_family
from hf_ocrpost.models.loading import load_config
from hf_ocrpost.models.reader.proposer import rescorer_key
from hf_ocrpost.models.reader.ranking import Weights

SAVED = Path(__file__).parent / "saved"
TEXT = (SAVED / "pages/1.txt").read_text(encoding="utf-8")
EDITS = json.loads((SAVED / "edits.json").read_text(encoding="utf-8"))
EDITS |= {
    name: json.loads((SAVED / f"{name}-edits.json").read_bytes())
    for name in ("version-2", "two-passes", "adapter", "chat-adapter", "typography", "prefilter")
}


def test_there_is_a_model_of_every_family():
    assert {model_family(load_config(SAVED / name)) for name in EDITS} == set(FAMILIES)


@pytest.mark.parametrize("name", EDITS)
def test_a_corrector_makes_the_edits_that_it_made_when_it_was_saved(name):
    corrector = Corrector.from_pretrained(SAVED / name, threshold=0.2)

    edits = corrector.correct(TEXT).edits

    assert edits and [[edit.start, edit.end, edit.after] for edit in edits] == [edit[:3] for edit in EDITS[name]]
    assert [edit.confidence for edit in edits] == pytest.approx([edit[3] for edit in EDITS[name]], abs=0.01)
    assert "rnaður" in [suspect.text for suspect in Detector(corrector).detect(TEXT)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "listed"), [("detector", "suspects.json"), ("version-2", "version-2-suspects.json")])
def test_a_fitted_detector_flags_what_it_flagged_when_it_was_saved(name, listed):
    saved = json.loads((SAVED / listed).read_text(encoding="utf-8"))

    suspects = Detector.from_pretrained(SAVED / name).detect(TEXT)

    assert saved and [[suspect.start, suspect.end] for suspect in suspects] == [row[:2] for row in saved]
    assert [suspect.probability for suspect in suspects] == pytest.approx([row[2] for row in saved], abs=0.01)
    assert [dict(suspect.candidates) for suspect in suspects] == [pytest.approx(dict(r[3]), abs=0.01) for r in saved]


def test_every_weight_that_was_fitted_for_a_rescorer_is_still_used():
    [(key, saved)] = json.loads((SAVED / "rescorers.json").read_bytes()).items()

    assert key == rescorer_key("HuggingFaceTB/SmolLM2-135M")
    assert sorted(filter(None, Weights(saved).to_array())) == sorted(filter(None, saved.values()))


def test_a_calibration_for_predictions_gives_the_confidences_that_it_gave_when_it_was_saved():
    saved = json.loads((SAVED / "predictions-edits.json").read_bytes())

    edits = PredictionGuard(SAVED / "predictions").correct(saved["ocr"], saved["prediction"]).edits

    assert [[edit.start, edit.end, edit.after] for edit in edits] == [edit[:3] for edit in saved["edits"]]
    assert [edit.confidence for edit in edits] == pytest.approx([edit[3] for edit in saved["edits"]], abs=0.001)


def test_a_calibration_for_predictions_of_version_2_still_refuses_its_systems_stray_comma():
    ocr = "tbe committee heard a report whicb said\ntbe bridge conld not be saved"
    answer = "the committee heard a report, which said the bridge could not be saved"

    corrected = PredictionGuard(SAVED / "predictions-2").correct(ocr, answer).text

    assert corrected == "the committee heard a report which said\nthe bridge could not be saved"


def test_a_fitted_estimate_of_quality_is_what_it_was_when_it_was_saved():
    assert QualityEstimator(SAVED / "quality").estimate(TEXT).estimated_cer == pytest.approx(0.164, abs=0.002)


@pytest.mark.parametrize("name", ["tagger", "channel", "char", "rules", "combination"])
def test_a_model_that_was_saved_without_an_estimate_of_quality_gets_the_default(name):
    noisy, correct = QualityEstimator(SAVED / name).estimate_many([TEXT, "þessi maður kom heim í gær\nog það var gott"])

    assert noisy.estimated_cer > 2 * correct.estimated_cer


def test_a_model_that_kept_typography_still_does():
    assert Corrector.from_pretrained(SAVED / "typography").correct("peſſi rnaður kom").text == "þeſſi maður kom"


def test_an_interrupted_run_resumes_from_its_checkpoint(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(shutil.copytree(SAVED / "interrupted-run", tmp_path / "run").parent)
    steps = {"max_steps": 8, "save_steps": 4, "eval_steps": 4, "per_device_train_batch_size": 16, "bf16": False}
    config = PostCorrectionConfig("run/model", factors=["period"], error_share=0.9, **steps)
    pairs = load_pairs("run/pairs.jsonl", keep=["period"])

    with caplog.at_level("INFO", "hf_ocrpost"):
        result = PostCorrectionTrainer("tagger", config, train_dataset=pairs, clean="run/clean.txt").train()

    assert "checkpoint-4" in caplog.text and result.global_step == 8


def test_a_recognizer_reads():
    assert Recognizer.from_pretrained(SAVED / "recognizer").recognize([SAVED / "line.png"])[0].text == "1450 78"


def test_a_generator_makes_the_errors_that_it_learned():
    noisy = LearnedInjector.from_pretrained(SAVED / "generator", share=1).corrupt(["þessi maður"] * 20, range(20))

    assert "pessi rnaður" in noisy


def test_a_table_is_read_whole():
    table = ConfusionTable.load(SAVED / "table.tsv")

    rows = [("rn", "m", 48, 176), ("p", "þ", 46, 80), ("i", "í", 26, 64), ("irn", "ím", 3, 22)]
    assert [(row.ocr, row.truth, row.count, row.opportunities) for row in table] == rows


@pytest.mark.parametrize("has_state", [True, False])
def test_a_job_resumes(tmp_path, has_state):
    """Other code corrects the files again. Only the state tells it that the old outputs are its own to replace."""
    job = shutil.copytree(SAVED / "job", tmp_path / "job", ignore=None if has_state else shutil.ignore_patterns(".*"))

    status = main(["correct", str(SAVED / "pages"), "--model", str(SAVED / "rules"), "-o", str(job), "--threshold=1"])

    assert status == 0 and (job / "1.txt").read_text("utf-8") == TEXT != (SAVED / "job/1.txt").read_text("utf-8")
    assert (job / ".hf-ocrpost/replaced").exists() != has_state


def test_the_answer_of_a_server_is_found_again():
    store = AnswerStore(SAVED / "answers", "http://localhost:8000/v1", "big:8b")

    assert store.find("Mend this.\n\nÞað var gott vcður").text == "Það var gott veður"
