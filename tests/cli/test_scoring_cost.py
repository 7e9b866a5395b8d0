"""What `evaluate` and `confusions` import, and how long a line they take."""

import json
import random
import subprocess
import sys

import pytest

from hf_ocrpost import InputError, load_pairs
from hf_ocrpost.data import collector


@pytest.mark.parametrize(
    ("command", "needed"),
    [
        ("evaluate p --html r.html --predictions p/gt", None),
        ("evaluate --ocr p/ocr --lexicon p/gt", None),
        ("confusions t.csv", None),
        pytest.param("evaluate p --model icelandic", "numba", marks=pytest.mark.slow),
    ],
)
def test_scoring_imports_no_heavy_library_that_it_does_not_need(put, tmp_path, command, needed):
    put("p/ocr/1.txt", "pessi rnaður\n")
    put("p/gt/1.txt", "þessi maður\n")
    put("t.csv", "ocr,gt\npað,það\n")
    script = (
        "import sys; from hf_ocrpost.cli import main; status = main(sys.argv[1:]);"
        "heavy = {'datasets', 'torch', 'transformers', 'pyarrow', 'numba'} & set(sys.modules);"
        f"heavy.discard({needed!r});"
        "sys.exit(status or ' '.join(heavy) or 0)"
    )

    done = subprocess.run(
        [sys.executable, "-c", script, *command.split()], cwd=tmp_path, capture_output=True, text=True
    )

    assert done.returncode == 0, done.stderr


def test_a_very_long_line_is_scored_if_its_sides_agree_but_is_no_pair_to_train_on(cli, put, monkeypatch):
    monkeypatch.setattr(collector, "_MAX_LINE_LENGTH", 5000)
    truth, other = ("".join(random.Random(seed).choices("aeiomnrst  ", k=30_000)).strip() for seed in (0, 1))
    ocr = "".join("#" if index % 100 == 50 else each for index, each in enumerate(truth))
    sides = {"ocr": put("ocr.txt", ocr), "truth": put("truth.txt", truth)}

    done = cli("evaluate", "--ocr", "ocr.txt", "--truth", "truth.txt", "--json")

    assert json.loads(done.stdout)["corrected"]["cer"] == 300 / len(truth)
    assert "break it up" in cli("evaluate", "--ocr", put("other.txt", other), "--truth", "truth.txt").refusal
    with pytest.raises(InputError, match="break it up"):
        load_pairs(**sides)
