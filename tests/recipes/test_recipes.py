import gzip
import json
import random
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import pytest
import yaml
from datasets import concatenate_datasets
from open_data.texts import read_source

from hf_ocrpost import ConfusionTable, ErrorInjector, PostCorrectionTrainer
from hf_ocrpost.detection.error_rate import default_network
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.training.tagger.learner import LatticeLearner

RECIPES = Path(__file__).parents[2] / "recipes"
QUICK = ["--max_steps", "2", "--per_device_train_batch_size", "4", "--validation_share", "0.02", "--eval_steps", "2"]


@pytest.fixture(scope="module")
def data(make_pairs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for name, pairs in (("train", make_pairs(200)), ("test-old", make_pairs(5, seed=1))):
        for side, column in (("original", "ocr"), ("corrected", "truth")):
            (folder / name / side).mkdir(parents=True)
            (folder / name / side / "page.txt").write_text("\n".join(pairs[column]) + "\n", encoding="utf-8")
    (folder / "clean").mkdir()
    (folder / "clean/sagas.txt").write_text("\n".join(make_pairs(50, seed=2)["truth"]), encoding="utf-8")
    return folder


@pytest.fixture
def recipe(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        with pytest.raises(SystemExit) as exit:
            runpy.run_path(str(RECIPES / name), run_name="__main__")
        return exit.value.code, *capsys.readouterr()

    return run


def card_in(folder):
    return (Path(folder) / "README.md").read_text(encoding="utf-8")


def test_flags_win_over_yaml_and_yaml_over_the_recipe(recipe, data, tiny_byt5):
    Path("run.yaml").write_text(
        f"model_name_or_path: {tiny_byt5}\ndata: {data}\nclean: [{data}/clean:0.5]\noutput_dir: from-yaml\n"
        "language: fo\ninjected_share: 0.25\nlearning_rate: 1e-3\neval_strategy: no\n"
    )

    status, _, messages = recipe("byt5_icelandic.py", "run.yaml", "--injected_share", "0.75", *QUICK)

    assert status == 0, messages
    assert "language: fo" in card_in("from-yaml") and "injected errors: 75%" in card_in("from-yaml")


def seen_by_the_trainer(recipe, name, *arguments):
    """Stops the run once the data has been read."""
    with patch.object(PostCorrectionTrainer, "_begin", autospec=True, side_effect=KeyboardInterrupt) as train:
        messages = recipe(name, "--overwrite", *arguments)[2]
    assert train.called, messages
    return train.call_args.args[0], messages


@pytest.mark.parametrize("name", ["byt5_icelandic.py", "scratch_icelandic.py"])
def test_the_icelandic_recipes_follow_the_paper_unless_told_otherwise(recipe, data, tiny_byt5, name, monkeypatch):
    arguments = ["--data", data, *(["--model_name_or_path", tiny_byt5] if "byt5" in name else [])]
    made, construct = [], ErrorInjector.__init__
    monkeypatch.setattr(
        ErrorInjector, "__init__", lambda *given, **how: made.append((given[1], how)) or construct(*given, **how)
    )

    trainer, _ = seen_by_the_trainer(recipe, name, *arguments)

    real, injected = trainer._training_data.pairs, trainer._training_data.injected_pairs
    assert (
        made[0][0] == ConfusionTable.from_pairs(trainer.train_dataset, rule="paper")
        and made[0][1]["weighting"] == "log10"
    )
    assert len(real) < 200 and sum(ocr != truth for ocr, truth, _ in injected) > 20
    assert trainer.args.injected_share == len(injected) / (len(real) + len(injected))
    assert set(trainer._training_data.passage(0, 1.0)) <= set(injected)

    made.clear()
    trainer, _ = seen_by_the_trainer(recipe, name, *arguments, "--rule", "alignment", "--weighting", "frequency")
    assert made[0][0] == ConfusionTable.from_pairs(trainer.train_dataset) and made[0][1]["weighting"] == "frequency"

    trainer, messages = seen_by_the_trainer(recipe, name, *arguments[2:], "--train", data / "train")
    assert "no clean text" in messages and trainer.args.injected_share == (0 if "byt5" in name else 0.5)


@pytest.mark.parametrize("name", ["byt5_icelandic.py", "scratch_icelandic.py"])
def test_rule_and_weighting_change_the_injected_errors(recipe, data, tiny_byt5, name):
    arguments = ["--data", data, *(["--model_name_or_path", tiny_byt5] if "byt5" in name else [])]

    def injected(*flags):
        return seen_by_the_trainer(recipe, name, *arguments, *flags)[0]._training_data.injected_pairs

    default = injected()

    assert injected("--rule", "paper", "--weighting", "log10") == default
    assert injected("--rule", "alignment") != default
    assert injected("--weighting", "frequency") != default


@pytest.mark.parametrize("preset", ["char", "wordpiece", "sentencepiece"])
def test_every_preset_trains_from_scratch(recipe, data, preset):
    options = ["--data", data, "--preset", preset, "--save_strategy", "no"]

    status, scores, messages = recipe("scratch_icelandic.py", *options, *QUICK)

    assert status == 0 and "test-old" in scores, messages
    assert len(re.findall(r"^(standard|paper) +(OCR|raw|guarded) ", scores, re.MULTILINE)) == 6
    width = json.loads(Path("runs/scratch-icelandic/config.json").read_text())["d_model"]
    assert width == (128 if preset == "char" else 512)


def test_the_tagger_credits_the_data_that_it_used(recipe, data):
    status, _, messages = recipe("tagger_icelandic.py", "--data", data, *QUICK)

    assert status == 0, messages
    assert "Saga Database" in card_in("runs/icelandic") and "Greynir" not in card_in("runs/icelandic")
    assert re.search(r"\| Newspapers of 1874-1913 \| \S+% \|", card_in("runs/icelandic"))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("spelling", "--words {0}/clean --validation {0}/train"), ("rules", "--pairs {0}/train --lexicon {0}/clean")],
)
def test_the_lexicon_methods_help_and_keep_their_variants(recipe, data, name, arguments):
    status, scores, messages = recipe(f"{name}.py", *arguments.format(data).split(), "--variants", "w=m")

    assert status == 0, messages
    assert float(re.findall(r"CER reduction: (\S+)%", scores)[0]) > 30
    assert "waður" in load_model(f"runs/{name}")[0].lexicon


def test_the_generator_learns_from_a_bare_list_and_replaces_no_model(recipe, data):
    Path("mined.tsv").write_text("pessi\tþessi\nrnaður\tmaður\n", encoding="utf-8")
    generator = ["error_generator.py", "--pairs", "mined.tsv", "--headerless", "--max_steps", 2]

    status, tables, messages = recipe(*generator)
    assert status == 0 and "'þ' read as 'p'" in tables, messages
    assert "--overwrite" in recipe(*generator)[2]


def test_the_context_model_needs_only_clean_text(recipe, data):
    status, _, messages = recipe("context_model.py", "--clean", data / "clean", "--window_words", 1, *QUICK)

    assert status == 0, messages
    assert "Its pairs were injected" in card_in("runs/context") and "windows of 1 word " in card_in("runs/context")


def test_natas_mines_its_own_pairs(recipe, data):
    pytest.importorskip("gensim")

    status, _, messages = recipe("natas.py", "--ocr", data / "train/original", "--lexicon", data / "clean", *QUICK)

    assert status == 0, messages
    assert "Its pairs were mined" in card_in("runs/natas") and "with a post-filter" in card_in("runs/natas")


@pytest.mark.parametrize(
    ("arguments", "yaml", "message"),
    [
        ("--minutez 3", "", "--minutez"),
        ("--minutes 0", "", "minutes above 0"),
        ("--data nowhere", "", "nowhere"),
        ("--config missing.yaml", "", "missing.yaml"),
        ("run.yaml", "minutez: 3", "minutez"),
        ("run.yaml", "minutes: [", "expected YAML"),
        ("run.yaml", "just words", "minutes: 30"),
        ("run.yaml", "preset: huge", "invalid choice"),
        ("run.yaml", "minutes: soon", "soon"),
    ],
)
def test_mistakes_get_one_line(recipe, arguments, yaml, message):
    Path("run.yaml").write_text(yaml)

    status, output, messages = recipe("scratch_icelandic.py", *arguments.split())

    assert (status, output) == (2, "")
    assert message in messages and len(messages.splitlines()) == 1


@pytest.mark.slow
def test_the_demo_improves_on_the_packaged_model(tmp_path, capsys):
    runpy.run_path(str(RECIPES / "demo/run.py"))["main"](str(tmp_path))

    output = capsys.readouterr().out
    packaged, tuned = map(float, re.findall(r"CER reduction: (\S+)%", output))
    assert 0 < packaged < tuned and "before: " in output
    assert output.endswith("after:  The vessel struck upon the rocks, and the crew were saved by the lifeboat.\n")


def write_text(name, lines):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    with (gzip.open if name.endswith(".gz") else open)(name, "wt", encoding="utf-8") as file:
        file.write("\n".join(lines))


def test_held_out_text_is_never_trained_on_and_the_odd_text_is_among_it():
    rng = random.Random(0)
    rows = [f"{number} " + " ".join(rng.choices(["the", "cat", "sat"], k=1000)) for number in range(240)]
    rows[3] += " " + " ".join(f"odd{letter}" for letter in "abcdefghij")

    with tempfile.TemporaryDirectory() as folder:
        write_text(f"{folder}/a.txt", rows)
        source = read_source(Path(folder), {"files": ["a.txt"], "last_blocks": 4})

    parts = [{row for block in blocks for row in block} for blocks in source[1:]]
    assert all(parts) and len(set().union(*parts)) == sum(map(len, parts))
    assert any("odda" in row for block in source.unfamiliar for row in block)


def test_the_default_calibration_recipe_writes_what_the_package_reads(recipe, make_pairs, data):
    shutil.copytree(data / "train", "data/icelandic/train")
    for pairs, familiar, unfamiliar in runpy.run_path(str(RECIPES / "default_calibration.py"))["LANGUAGES"]:
        if pairs.endswith(".jsonl"):
            make_pairs(100).to_json(f"data/{pairs}")
        for name in (familiar, *unfamiliar):
            write_text(f"data/{name}", make_pairs(100, seed=3)["truth"])

    status, _, errors = recipe(
        "default_calibration.py", "--data", "data", "--lines", 60, "--blocks", 2, "--max_steps", 60
    )

    assert status == 0, errors
    made = json.loads(Path("runs/default-calibration/default_calibration.json").read_bytes())
    assert made["features"] == LatticeLearner.default_prior(None)["features"]


@pytest.mark.usefixtures("tesseract")
def test_the_open_data_recipe_trains_on_what_it_lists_and_scores_the_rest(recipe, make_pairs, data):
    about = yaml.safe_load((RECIPES / "tagger_open_data.yaml").read_bytes())["models"]["french"]
    shutil.copytree(data / "train", "data/icelandic/train")
    for number, name in enumerate(file for source in about["clean"] for file in source["files"]):
        write_text(f"data/french/{name}", make_pairs(6000 // (1 + 3 * (number < 4)), seed=number)["truth"])
    for name in ("french/pairs/a.train.jsonl", "french/pairs/expo-a.dev.jsonl"):
        make_pairs(100).to_json(f"data/{name}")
    for test in about["tests"]:
        halves = [make_pairs(30, words="þessi maður kom heim zebrahestur").remove_columns("document")] * 2
        named = [half.add_column("document", [str(number)] * 30) for number, half in enumerate(halves)]
        concatenate_datasets(named).to_json(f"data/{test['file']}")
    sizes = "--pages", 5, "--max_steps", 30, "--calibration_minutes", 0.05

    status, output, errors = recipe("tagger_open_data.py", "--data", "data", "--name", "french", *sizes)

    assert status == 0, errors
    model, card = load_model("runs/open-data")[0], card_in("runs/open-data")
    assert model.config.ocrpost["keep_typography"] and "spellings" not in model.config.ocrpost
    assert (model.lattice.word_counts.min_counts_in_texts(["maður", "zebrahestur"]) > 0).tolist() == [True, False]
    removed = re.findall(r"errors removed: (\S+)%", output)
    assert len(removed) == len(about["tests"]) and f"| Kraken | all | {removed[2]} |" in card and "SODUCO" in card


@pytest.mark.usefixtures("tesseract")
def test_the_default_quality_recipe_writes_what_the_package_reads(recipe, make_pairs):
    words = "le gouvernement a décidé que la séance serait remise à la semaine prochaine pour les députés"
    about = yaml.safe_load((RECIPES / "tagger_open_data.yaml").read_bytes())["models"]["french"]
    for number, name in enumerate(file for source in about["clean"] for file in source["files"]):
        write_text(f"data/french/{name}", make_pairs(6000 // (1 + 3 * (number < 4)), words=words, seed=number)["truth"])
    make_pairs(100, words=words).to_json("data/french/pairs/a.dev.jsonl")

    status, _, errors = recipe(
        "default_quality.py", "--data", "data", "--languages", "french", "--pages", 2, "--texts", 230
    )

    assert status == 0, errors
    made = json.loads(Path("runs/default-quality/default_quality.json").read_bytes())
    assert made["features"] == default_network()["features"]


def test_icdar_trains_once_and_then_scores_on_the_evaluation_set(recipe, make_pairs, write_icdar, tmp_path):
    for number in range(24):
        write_icdar(tmp_path / f"icdar/train/eng_periodical/{number}.txt", make_pairs(15, seed=number))
    write_icdar(tmp_path / "icdar/eval/eng_periodical/1.txt", make_pairs(15, seed=99))
    command = ("icdar2017.py", "--data", "icdar", "--method", "channel")

    runs = [recipe(*command), recipe(*command, "--test", "eval")]

    assert [(status, "Lines to train on" in errors) for status, _, errors in runs] == [(0, True), (0, False)]
    assert float(re.search(r"given: .*, (.*)% better", runs[1][1])[1]) > 80
    submission = tmp_path / "runs/icdar2017/submissions/eval-eng_periodical-detection.json"
    assert json.loads(submission.read_text())["eng_periodical/1.txt"]


def test_the_recognizers_train_in_folds_vote_and_are_corrected(recipe, make_lines):
    for split, count in (("train", 40), ("dev", 4), ("test", 4)):
        make_lines(count, seed=count).to_parquet(f"data/digits/images/{split}.parquet")
    sizes = ["--start_steps", 100, "--folds", 2, "--single_folds", 1, "--unseen_share", 0.3]

    status, report, messages = recipe(
        "recognizer_finnish_swedish.py", "--data", "data", "--languages", "digits", *sizes, *QUICK
    )

    assert status == 0, messages
    assert re.search(r"mixed, mean of 2: [\d.]+ ± ", report) and "digits only, mean of 1" in report
    assert "12 lines unseen" in report and Path("runs/recognizer/confusions-digits.tsv").exists()


def test_the_hipe_recipe_scores_its_model_and_writes_submissions(recipe, make_pairs):
    def write(name, pairs, sides):
        rows = ({key: {"transcription_unit": row[side]} for key, side in sides.items()} for row in pairs)
        Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))

    sides, unseen = {"ocr_hypothesis": "ocr", "ground_truth": "truth"}, make_pairs(10, seed=1)
    write("train.jsonl", make_pairs(300), sides)
    write("dev.jsonl", unseen, sides)
    write("blind.jsonl", unseen, {"ocr_hypothesis": "ocr"})

    status, table, _ = recipe("hipe2026.py", "--train", "train.jsonl", "--test", "dev.jsonl", "--model", "channel")
    again, blind, _ = recipe("hipe2026.py", "--test", "blind.jsonl", "--model", "runs/hipe2026", "--team", "us")

    assert (status, again) == (0, 0) and float(table.splitlines()[1].split()[-1]) > 90 and "no ground truth" in blind
    rows = map(json.loads, Path("runs/hipe2026/submission/us_blind_run1.jsonl").read_bytes().splitlines())
    assert [row["ocr_postcorrection_output"]["transcription_unit"] for row in rows] == unseen["truth"][:]
    assert "not a file of HIPE" in recipe("hipe2026.py", "--test", "runs/hipe2026/config.json")[2]
