"""Each kind of bad input through each command that can meet it. What fails must leave every file as it was."""

import json
import random
import re
import shutil
import signal
import socket
from pathlib import Path

import pytest

COMMANDS = {
    "train": "train {pairs} --method channel -o {out} --overwrite",
    "train --model": "train {pairs} --model {model} -o {out} --overwrite",
    "train a recognizer": "train {image} --method recognizer --model {reader} --minutes 0.001 -o {out} --overwrite",
    "correct": "correct {text} --model {model} -o {out}",
    "detect": "detect {text} --model {model} -o {out}",
    "evaluate": "evaluate {pairs} --model {model} --html {out}",
    "combine": "combine {model} {model} --validation {pairs} -o {out} --overwrite",
    "vote": "vote {text} truth.txt --model {model} -o {out}",
    "recognize": "recognize {image} --model {reader} -o {out}",
    "push": "push {model} anna/ocr",
    "confusions": "confusions {pairs} -o {out}",
    "mine": "mine {text} --lexicon truth.txt -o {out}",
    "corrupt": "corrupt {text} --table table.tsv -o {out}",
}
SAVE_A_MODEL = [name for name, command in COMMANDS.items() if "--overwrite" in command]
OLD = {"evaluate": b"<html>from before", "confusions": b"# hf-ocrpost confusion table from before"}
FIVE_MB = "1904" * 1_250_000


def taking(*slots):
    return [name for name, command in COMMANDS.items() if any(f"{{{slot}}}" in command for slot in slots)]


def records(ocr, truth):
    return "".join(json.dumps({"ocr": a, "truth": b}) + "\n" for a, b in zip(ocr, truth, strict=True))


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def complaint(done):
    """Progress may come before it."""
    assert (done.status, done.stdout) == (2, b"") and done.stderr.count("error:") == 1
    last = done.stderr.splitlines()[-1]
    assert last.startswith("hf-ocrpost: error: ") and len(last) < 400
    return last


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    for owner, name in ((socket, "getaddrinfo"), (socket.socket, "connect")):
        monkeypatch.setattr(owner, name, lambda *place, **_: pytest.fail(f"tried to reach {place}"))


@pytest.fixture(scope="module")
def pairs(make_pairs):
    return make_pairs(90).to_dict()


@pytest.fixture(scope="module")
def reader(make_recognizer_trainer, make_lines):
    trainer = make_recognizer_trainer(lines=make_lines(8), max_steps=1)
    trainer.train()
    return trainer.args.output_dir


@pytest.fixture
def run(cli, put, pairs, table_file, tiny_channel, reader, printed):
    """Runs a command on good input but for the slots that are given, with an earlier result where it writes."""
    put("ocr.txt", "\n".join(pairs["ocr"])), put("truth.txt", "\n".join(pairs["truth"]))
    put("pairs.jsonl", records(pairs["ocr"], pairs["truth"]))
    for text in ("14", "57"):
        printed(text).save(put(f"lines/{text}.gt.txt", text).with_name(f"{text}.png"))
    good = {"text": "ocr.txt", "pairs": "pairs.jsonl", "image": "lines", "model": tiny_channel, "reader": reader}

    def run(name, **slots):
        if name == "mine":
            pytest.importorskip("gensim")
        if not Path("out").exists():
            put("out/config.json" if name in SAVE_A_MODEL else "out", OLD.get(name, b"from before"))
        before = files()
        done = cli(*(word.format(**good | {"out": "out"} | slots) for word in COMMANDS[name].split()))
        after = files()
        assert all(after.get(path) == data for path, data in before.items() if done.status or path.parts[0] != "out")
        assert all(path.parts[0] == "out" or path.parts[0].startswith(".") for path in after.keys() - before.keys())
        assert not any(path.suffix == ".tmp" or ".saving-" in str(path) for path in after)
        return done

    return run


@pytest.fixture
def run_on(run, put):
    """The same content as the text, two images, and the pairs unless they have their own."""

    def run_on(name, content, pairs=None):
        put("bad.txt", content), put("bad.jsonl", pairs or content)
        for line in "12":
            put(f"bad/{line}.png", content), put(f"bad/{line}.gt.txt", "14")
        return run(name, text="bad.txt", pairs="bad.jsonl", image="bad")

    return run_on


@pytest.mark.parametrize("name", taking("text", "pairs", "image"))
def test_an_empty_file(run_on, name):
    done = run_on(name, "")

    if name in ("correct", "detect", "corrupt"):
        assert (done.status, Path("out").read_bytes()) == (0, b"")
    else:
        assert re.search(r" bad\b", complaint(done))


@pytest.mark.parametrize("name", taking("text", "pairs", "image"))
def test_binary_data(run_on, name):
    done = run_on(name, random.Random(0).randbytes(3000))

    assert ("is not an image" if name in taking("image") else "binary data") in complaint(done)


def test_a_folder_of_nothing_but_binary_data(run, put):
    put("bad/1.txt", bytes(range(256))), put("bad/2.txt", bytes(range(256)))

    assert "binary data" in complaint(run("detect", text="bad"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "status", "sign"),
    [
        ("train", 2, "at least 2 pairs"),
        ("correct", 0, "þessi maður kom heim"),
        ("detect", 0, "bad.txt:1:1: pessi"),
        ("evaluate", 0, "<html"),
        ("combine", 0, "Saved the model"),
        ("confusions", 0, "p\tþ\t1"),
        ("mine", 2, "give more OCR"),
        ("corrupt", 0, "pessi "),
    ],
)
def test_one_line(run_on, name, status, sign):
    done = run_on(name, "pessi maður kom heim", records(["pessi maður kom heim"], ["þessi maður kom heim"]))

    assert done.status == status and sign in (Path("out").read_text() if Path("out").is_file() else "") + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", taking("text", "pairs"))
def test_a_line_of_five_megabytes(run_on, name):
    done = run_on(name, FIVE_MB, records([FIVE_MB], [FIVE_MB.replace("9", "g")]))

    if name in ("correct", "detect", "corrupt"):
        size = 0 if name == "detect" else pytest.approx(len(FIVE_MB), rel=0.1 if name == "corrupt" else 0)
        assert (done.status, Path("out").stat().st_size) == (0, size)
    else:
        assert {"mine": "give more OCR", "vote": "over 20,000"}.get(name, "5,000,000 characters") in complaint(done)


def test_a_line_of_five_megabytes_as_a_table_or_as_predictions(cli, run, put):
    put("huge.txt", FIVE_MB)

    assert "huge.txt" in complaint(cli("corrupt", "truth.txt", "--table", "huge.txt"))
    assert "huge.txt" in complaint(cli("evaluate", "pairs.jsonl", "--predictions", "huge.txt"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["train", "evaluate", "combine", "confusions"])
def test_swapped_columns(run_on, pairs, name):
    done = run_on(name, "", records(pairs["truth"], pairs["ocr"]))

    assert done.status == 0 and "swapped" in done.stderr.splitlines()[0]


@pytest.mark.parametrize("name", [*taking("pairs"), "vote"])
def test_unrelated_files(run_on, pairs, name):
    other = [f"{number} LOREM IPSUM DOLOR {number**3}" for number in range(len(pairs["truth"]))]

    done = run_on(name, "\n".join(other), records(other, pairs["truth"]))

    assert ("unrelated" if name == "vote" else "nothing in common") in complaint(done)


def test_unrelated_predictions_are_scored_with_a_warning(cli, run, put, pairs):
    put("other.txt", "LOREM IPSUM DOLOR\n" * len(pairs["ocr"]))

    other, fitting = (cli("evaluate", "pairs.jsonl", "--predictions", name) for name in ("other.txt", "truth.txt"))

    assert other.status == 0 and "nothing in common" in other.stderr and fitting.stderr == ""


def halved(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def from_the_future(path):
    config = json.loads(path.read_text())
    path.write_text(json.dumps(config | {"ocrpost": config["ocrpost"] | {"format_version": 99, "novelty": 1}}))


def of_a_new_kind(path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"model_type": "ocrpost-novelty"}))


DAMAGE = {
    "of a new kind": (lambda folder: of_a_new_kind(folder / "config.json"), "a newer one"),
    "missing": (shutil.rmtree, "found nothing at"),
    "no config": (lambda folder: (folder / "config.json").unlink(), "interrupted"),
    "half a config": (lambda folder: halved(folder / "config.json"), "copy the model again"),
    "half the weights": (lambda folder: halved(folder / "model.safetensors"), "copy the model again"),
    "from the future": (lambda folder: from_the_future(folder / "config.json"), "version 99; upgrade"),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", taking("model", "reader"))
def test_a_damaged_model(run, tiny_channel, reader, name, damage):
    spoil, message = DAMAGE[damage]
    spoil(Path(shutil.copytree(reader if name in taking("reader") else tiny_channel, "model")))

    assert message in complaint(run(name, model="./model", reader="./model"))


def test_a_table_from_the_future(run, put):
    put("table.tsv", "# hf-ocrpost confusion table version 99\np\tþ\t20\n")

    assert "version 99; upgrade" in run("corrupt").refusal


def test_a_half_written_data_set(run, make_pairs):
    make_pairs(9).save_to_disk("saved")
    halved(next(Path("saved").glob("*.arrow")))

    assert "a whole data set in saved" in run("confusions", pairs="saved").refusal


@pytest.mark.slow
@pytest.mark.parametrize("name", taking("out"))
def test_an_output_that_cannot_be_written_is_found_before_the_work(run, name):
    message = run(name, out="truth.txt/folder/out").refusal

    assert "cannot write" in message and "truth.txt/folder" in message


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_ctrl_c_just_before_the_result_is_in_place(run, monkeypatch, name):
    def press(*_, **__):
        signal.default_int_handler(signal.SIGINT, None)

    last_step = "transformers.PreTrainedModel.save_pretrained" if name in SAVE_A_MODEL else "pathlib.Path.replace"
    monkeypatch.setattr("hf_ocrpost.training.hub.Repository.open" if name == "push" else last_step, press)

    done = run(name)

    assert done.status == 130 and "error" not in done.stderr
