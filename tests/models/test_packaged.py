import os
import subprocess
import sys
from pathlib import Path

import pytest

from hf_ocrpost import Corrector, InputError, load_pairs, pretrained_path, score
from hf_ocrpost.models.locations import locate

FOLDER = Path(pretrained_path("icelandic"))


def test_it_is_small_and_its_card_is_among_the_model_cards():
    card = Path(__file__).parents[2] / "model_cards" / "icelandic.md"

    assert sum(path.stat().st_size for path in FOLDER.iterdir()) <= 22_000_000
    assert card.read_bytes() == (FOLDER / "README.md").read_bytes()


def test_it_corrects_offline(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "hf_ocrpost", "correct", "--model", "icelandic"],
        input="pessi rnaður\n".encode(),
        capture_output=True,
        cwd=tmp_path,
        env=os.environ | {"HF_HUB_OFFLINE": "1"},
    )

    assert (done.stdout.decode(), done.stderr) == ("þessi maður\n", b"")


def test_it_corrects_icelandic_and_keeps_a_foreign_language_next_to_it():
    finnish = [
        "Kaupungin pitkillä kaduilla liikkui illalla paljon ihmisiä,",
        "jotka puhuivat pitkin iltaa pienistä asioista.",
    ]
    icelandic = ["pessi rnaður kom heim i gær, og pað var gott veður"]
    corrector = Corrector.from_pretrained("icelandic", threshold=0.1)

    lines = corrector.correct_lines(finnish * 6 + icelandic * 6)

    assert lines[:8] == finnish * 4 and lines[-1] == "þessi maður kom heim í gær, og það var gott veður"


def test_it_warns_once_that_a_single_word_is_too_short_to_correct(caplog):
    corrector = Corrector.from_pretrained("icelandic")
    assert corrector.correct("maður").text == "maður" and not caplog.text

    assert [each.text for each in corrector.correct_many(["pessi", "pegar"])] == ["pessi", "pegar"]
    assert caplog.text.count("too short to judge") == 1


def test_a_local_folder_of_the_same_name_is_used_only_if_it_contains_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("icelandic").mkdir()
    assert locate("icelandic") == str(FOLDER)

    Path("icelandic/config.json").write_text("{}")
    assert locate("icelandic") == "icelandic"


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match="try english, french, german, icelandic"):
        pretrained_path("faroese")


@pytest.mark.parametrize(("name", "cer", "wer"), [("test-old", 0.58, 0.625), ("test-modern", 0.455, 0.625)])
def test_it_does_no_worse_on_real_ocr_than_the_docs_say(shared_data, name, cer, wer):
    pairs, corrector = load_pairs(shared_data / "icelandic" / name), Corrector.from_pretrained("icelandic")

    on_ocr = score(predictions=corrector.correct_lines(pairs["ocr"]), references=pairs["truth"], ocr=pairs["ocr"])
    on_ground_truth = score(predictions=corrector.correct_lines(pairs["truth"]), references=pairs["truth"])

    assert on_ocr.cer_reduction >= cer and on_ocr.wer_reduction >= wer
    assert on_ground_truth.corrected.cer <= 0.0005
