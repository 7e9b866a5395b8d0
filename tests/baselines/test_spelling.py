import json
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import OSA
from transformers import pipeline

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig, PostCorrectionTrainer, load_lexicon
from hf_ocrpost.baselines.spelling.model import WordIndex

WORDS = {"talossa": 90, "talosta": 5, "vanha": 40, "mies": 50, "sanomalehdentoimittaja": 9, "helsinki": 20, "on": 99}
WORDS |= {"tehdas": 2, "tahdas": 30, "kirje": 9}


def train(folder, model="spelling", **sources):
    PostCorrectionTrainer(model, PostCorrectionConfig(str(folder)), **sources).train()
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return train(tmp_path_factory.mktemp("spelling"), lexicon=load_lexicon(WORDS, variants="w=v"))


@pytest.fixture(scope="module")
def correct(folder):
    corrector = Corrector.from_pretrained(folder, threshold=0)
    return lambda text: corrector.correct(text).text


@given(st.sets(st.text("abä!", min_size=1, max_size=9), max_size=30), st.text("abä!c", max_size=9), st.integers(0, 5))
def test_the_index_finds_what_a_full_search_does(words, word, limit):
    minimum = min([limit + 1, *(OSA.distance(word, each) for each in words)])
    distance, found = WordIndex(words).find_nearest(word, limit)
    assert (distance, set(found)) == (minimum, {each for each in words if OSA.distance(word, each) == minimum <= limit})


@pytest.mark.parametrize(
    ("ocr", "expected"),
    [
        pytest.param("mies on talosma", "mies on talossa", id="the more frequent of two equally near words"),
        pytest.param("mies on talostaa", "mies on talosta", id="distance matters more than frequency"),
        pytest.param("on samamalehdemtaimittaha", "on sanomalehdentoimittaja", id="five edits"),
        pytest.param("„Helsinkl, TALOSMA (meis)!", "„Helsinki, TALOSSA (mies)!", id="case and punctuation"),
        pytest.param("wanha wanka vanka", "wanha wanha vanha", id="historical spelling"),
        pytest.param("on tchdas", "on tehdas", id="c between consonants"),
        pytest.param("| mies on ta|lossa ~", "mies on talossa", id="stray marks"),
    ],
)
def test_corrections(correct, ocr, expected):
    assert correct(ocr) == expected


@pytest.mark.parametrize(
    "text", ["on mie ok", "talosma2 1904", "on samamalehdemtaimittahh", "mies on vanka-\ntalosma on", "on kirjeſ"]
)
def test_text_that_is_not_changed(correct, text):
    assert correct(text) == text


def test_without_ground_truth_it_works_and_its_card_says_so(folder):
    correct = pipeline("text2text-generation", model=str(folder))
    assert correct("sanomalehdentoimlttaja on") == [{"generated_text": "sanomalehdentoimittaja on"}]
    assert "made with no corrected text" in (folder / "README.md").read_text(encoding="utf-8")
    assert sorted(path.name for path in folder.iterdir()) == ["README.md", "config.json", "model.safetensors"]


def test_substitution_rules_are_read_from_the_config(folder, tmp_path):
    path = shutil.copytree(folder, tmp_path / "model") / "config.json"
    config = json.loads(path.read_text())
    path.write_text(json.dumps(config | {"substitutions": []}))
    assert Corrector.from_pretrained(path.parent, threshold=0).correct("on tchdas").text == "on tahdas"
    for invalid in ("ce", ["ch", "e", ""]):
        path.write_text(json.dumps(config | {"substitutions": [invalid]}))
        with pytest.raises(InputError, match="a character and two strings as substitutions"):
            Corrector.from_pretrained(path.parent)


def test_fine_tuning_keeps_the_existing_words(folder, tmp_path):
    fine_tuned = train(tmp_path, folder, lexicon=load_lexicon(["ikkuna"]))
    assert Corrector.from_pretrained(fine_tuned, threshold=0).correct("ikkuma wanka").text == "ikkuna wanha"


def test_a_saved_spell_checker_accepts_words_that_are_not_listed(tmp_path):
    pytest.importorskip("hunspell", reason="needs the extra hunspell")
    (tmp_path / "fi.aff").write_text("SET UTF-8\nSFX A Y 1\nSFX A 0 lla .\n")
    (tmp_path / "fi.dic").write_text("1\ntalo/A\n")
    model = train(tmp_path / "model", lexicon=load_lexicon(WORDS, tmp_path / "fi.dic"))
    (tmp_path / "fi.dic").unlink()
    assert Corrector.from_pretrained(model, threshold=0).correct("talolla talolsa").text == "talolla talossa"


def test_with_pairs_it_is_calibrated(make_trainer):
    trainer = make_trainer("spelling")
    trainer.train()
    assert trainer.validation_scores.cer_reduction > 0.3 and trainer.model.config.ocrpost["calibration"]


@pytest.mark.parametrize(
    ("model", "sources", "message"),
    [("spelling", {}, "--clean TEXT"), ("rules", {}, "expected pairs"), ("spelling", {"lexicon": "a"}, "load_lexicon")],
)
def test_missing_training_data_is_explained(tmp_path, model, sources, message):
    with pytest.raises(InputError, match=message):
        train(tmp_path, model, **sources)
