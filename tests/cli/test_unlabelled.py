import json
from pathlib import Path

import pytest

from hf_ocrpost import Corrector, score
from hf_ocrpost.training.tagger.learner import LatticeLearner

COMMAND = ("train", "--unlabelled", "ocr", "--clean", "clean.txt", "-o", "model")


@pytest.fixture
def collection(make_pairs, put):
    for page in range(4):
        put(f"ocr/{page}.txt", "\n".join(make_pairs(100, seed=page)["ocr"]))
    put("clean.txt", "\n".join(make_pairs(800, seed=9)["truth"]))


@pytest.mark.slow
@pytest.mark.usefixtures("collection")
def test_it_learns_the_errors_with_no_truth_and_nothing_fitted_on_any(cli, make_pairs, monkeypatch):
    monkeypatch.setattr(LatticeLearner, "default_prior", lambda _: pytest.fail("that was fitted on corrected text"))

    done = cli(*COMMAND, "--minutes", "0.1")

    unseen = make_pairs(100, seed=20)
    corrected = Corrector.from_pretrained("model").correct_lines(unseen["ocr"])
    assert done.status == 0 and json.loads(Path("model/config.json").read_text())["model_type"] == "ocrpost-tagger"
    assert score(predictions=corrected, references=unseen["truth"], ocr=unseen["ocr"]).cer_reduction > 0.7
    assert "against an estimate" in done.stdout.decode()
    assert "with no corrected text" in Path("model/README.md").read_text()


@pytest.mark.usefixtures("collection")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("ocr --unlabelled ocr --clean clean.txt", "cannot be used together"),
        ("--unlabelled ocr --clean clean.txt --validation ocr", "cannot be used together"),
        ("--unlabelled ocr", "needs --clean"),
        ("--unlabelled missing --clean clean.txt", "missing"),
        ("--unlabelled clean.txt --clean clean.txt", "found none that recur"),
    ],
)
def test_mistakes_end_in_one_line(cli, arguments, message):
    done = cli("train", *arguments.split(), "-o", "model")

    assert done.status == 2 and message in done.stderr.splitlines()[-1] and "Traceback" not in done.stderr
