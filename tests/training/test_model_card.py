import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt

from hf_ocrpost import InputError, PostCorrectionConfig
from hf_ocrpost.cli import main
from hf_ocrpost.training.redaction import public_command

ROOT = Path(__file__).parents[2]
TOKEN = "hf_" + "s" * 34


def card_in(folder):
    return (Path(folder) / "README.md").read_text(encoding="utf-8")


def test_the_metadata_holds_the_scores_and_the_example_runs(
    make_trainer, make_pairs, tmp_path, monkeypatch, run_example
):
    monkeypatch.chdir(tmp_path)
    about = {"language": "no-NO", "license": "Apache-2.0", "datasets": ["library/pages"], "hub_token": TOKEN}
    trainer = make_trainer("channel", "runs/mine", pairs=make_pairs(900), seed=7, **about)

    trainer.train()

    card, scores = card_in("runs/mine"), trainer.validation_scores
    data = ModelCard(card).data
    assert (data.language, data.license, data.datasets) == ("no", "apache-2.0", ["library/pages"])
    figures = {result.metric_type: result.metric_value for result in data.eval_results}
    expected = [scores.ocr.cer, scores.corrected.cer, scores.wer_reduction]
    assert [figures["ocr_cer"], figures["cer"], figures["wer_reduction"]] == pytest.approx(expected, abs=1e-4)
    assert str(scores) in card and "seed=7" in card and TOKEN not in card
    assert run_example(card) in trainer.eval_dataset["truth"][:]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["channel", "tagger"])
def test_no_percentage_is_given_from_four_validation_lines(make_pairs, tmp_path, cli, method):
    make_pairs(40).to_json(tmp_path / "pairs.jsonl")
    minutes = ["--minutes", "0.02"] if method == "tagger" else []

    done = cli("train", tmp_path / "pairs.jsonl", "-o", tmp_path / "mine", "--method", method, *minutes)

    card = card_in(tmp_path / "mine")
    for shown in (done.stdout.decode(), card.partition("## Scores")[2].partition("## Training")[0]):
        assert "Too little text" in shown and "Wrong words corrected: " in shown and "%" not in shown
    assert "to validate on: 4" in done.stderr and "CER" not in done.stderr and not ModelCard(card).data.eval_results


def test_the_command_is_there_without_the_paths_of_the_machine(make_pairs, tmp_path):
    make_pairs(200).to_json(tmp_path / "pairs.jsonl")

    main(["train", str(tmp_path / "pairs.jsonl"), f"--output={tmp_path}/mine", "--method", "channel"])

    assert "\nhf-ocrpost train pairs.jsonl --output=mine --method channel\n" in card_in(tmp_path / "mine")
    assert tmp_path.name not in card_in(tmp_path / "mine")


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        (["--hub_token", "old-style", "--seed", "1"], "--seed 1"),
        (["--hub-token=old-style", "data/train"], "data/train"),
        (["--run_name", f"a-{TOKEN}"], "--run_name a-"),
        (["--clean", "/home/anna/My Books/sagas.txt:2", "~/news/", "../../anna/x"], "--clean sagas.txt:2 news x"),
        (["-o/home/anna/run", r"C:\Users\anna\pages"], "-o run pages"),
        (["--options", '{"cache": "/home/anna/cache"}'], """--options '{"cache": "cache"}'"""),
        (["https://anna:word@example.org/a/b", "owner/name"], "https://example.org/a/b owner/name"),
        (["a\n```\n$(b)"], r"'a\n```\n$(b)'"),
    ],
)
def test_a_command_loses_its_secrets_and_stays_one_line(arguments, shown):
    assert public_command(arguments) == shown


def test_the_users_text_stays_text(make_trainer, make_pairs, tmp_path, monkeypatch, run_example):
    monkeypatch.chdir(tmp_path)
    name = 'a: "b"\n---\n```\n<img src=x> *c* [d](e) {{ f }}'
    pairs = make_pairs(words='þessi <b>það</b> ``` "þar" \\n', misreadings=[("þ", "<|", 0.6)])

    make_trainer("channel", name, pairs=pairs, credits=f"By <script>us</script>, in {tmp_path}/x, {TOKEN}").train()

    card = ModelCard(card_in(name))
    tokens = MarkdownIt().enable("table").parse(card.text)
    kinds = {child.type for token in tokens for child in [token, *(token.children or ())]}
    assert not kinds & {"html_inline", "html_block", "link_open", "image", "hr", "em_open"}
    assert [token.info for token in tokens if token.type == "fence"] == ["python", "", "python"]
    assert card.data.model_name == name and "| &#60;&#124; | þ |" in card.text
    assert TOKEN not in card.text and str(tmp_path) not in card.text
    assert "þ" in run_example(card.text)


@pytest.mark.parametrize("about", [{"language": "Icelandic"}, {"license": "a: b"}, {"datasets": ["/home/anna/pages"]}])
def test_metadata_that_cannot_be_valid_is_refused(about):
    with pytest.raises(InputError, match="for the model card"):
        PostCorrectionConfig("unused", **about)


@pytest.mark.slow
def test_a_wheel_holds_the_template(tmp_path):
    unneeded = shutil.ignore_patterns("__pycache__", "*.safetensors")
    for name in ("hf_ocrpost", "model_cards"):
        shutil.copytree(ROOT / name, tmp_path / name, symlinks=True, ignore=unneeded)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)

    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)

    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert wheel.read("hf_ocrpost/training/card.md.jinja") == (ROOT / "model_cards/template.md.jinja").read_bytes()
