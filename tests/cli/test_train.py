import json
from pathlib import Path

import pytest

from hf_ocrpost import Corrector


@pytest.fixture
def pairs_file(make_pairs, tmp_path):
    make_pairs(200).to_json(tmp_path / "pairs.jsonl")
    return "pairs.jsonl"


def config_in(folder):
    return json.loads((Path(folder) / "config.json").read_text())


def test_with_no_flags_it_trains_a_tagger_and_prints_its_scores(cli, pairs_file, make_pairs):
    make_pairs(100, seed=2).to_json("validation.jsonl")

    done = cli("train", pairs_file, "--validation", "validation.jsonl", "-o", "model")

    assert done.status == 0 and config_in("model")["model_type"] == "ocrpost-tagger"
    assert all(word in done.stdout.decode() for word in ("validation", "OCR", "corrected", "CER reduction"))
    assert "100% done" in done.stderr
    assert Corrector.from_pretrained("model").correct("pessi rnaður").text == "þessi maður"


@pytest.mark.slow
def test_clean_text_and_a_table_teach_what_the_pairs_do_not(cli, pairs_file, put):
    put("clean.txt", "þessi dalur er djúpur og hann kom heim úr dalnum\n" * 300)
    put("table.tsv", "cl\td\t50\np\tþ\t50\n")

    options = "--method channel --clean clean.txt:2 --table table.tsv --validation pairs.jsonl --unrelated-lines"
    done = cli("train", pairs_file, "-o", "model", *options.split())

    assert done.status == 0 and config_in("model")["ocrpost"]["unrelated_lines"] is True
    assert Corrector.from_pretrained("model").correct("pessi clalur er").text == "þessi dalur er"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-o pairs.jsonl/model", "choose another folder"),
        ("-o model --clean missing.txt", "missing.txt"),
        ("-o model --minutes -1", "minutes above 0"),
        ("-o model --model ./nothing", "nothing"),
        ("-o model --model icelandic --method channel", "found a tagger model"),
        ("-o model --method bert", "invalid choice"),
    ],
)
def test_mistakes_get_one_line(cli, pairs_file, arguments, message):
    assert message in cli("train", pairs_file, *arguments.split()).refusal
