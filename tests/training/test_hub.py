import shutil
import socket
from pathlib import Path

import pytest
from huggingface_hub import ModelCard, constants
from transformers import pipeline

from hf_ocrpost import Corrector, InputError
from hf_ocrpost.cli import main
from hf_ocrpost.training.data.training_data import TrainingData

MODEL_FILES = {"README.md", "config.json", "model.safetensors"}
TEXT = "pessi rnaður kom heim i gær"


@pytest.fixture
def command(capsys):
    def run(*arguments):
        capsys.readouterr()
        return main(list(map(str, arguments))), *capsys.readouterr()

    return run


def fixed(model, **options):
    return pipeline("text2text-generation", model=str(model), **options)(TEXT)[0]["generated_text"]


@pytest.mark.slow
def test_every_family_is_pushed_and_runs_the_example_of_its_card(hub, command, any_model, run_example):
    local_card = (any_model / "README.md").read_bytes()

    status, url, _ = command("push", any_model, "anna/ocr")

    files = hub.repos["anna/ocr"].files()
    assert status == 0 and url.startswith(f"{hub.url}/anna/ocr/commit/")
    assert files.keys() == {path.name for path in any_model.iterdir()}
    assert fixed("anna/ocr") == fixed(any_model) != TEXT
    assert b'model="anna/ocr"' in files["README.md"] and run_example(files["README.md"].decode())
    assert (any_model / "README.md").read_bytes() == local_card
    assert not any(str(any_model.parent).encode() in content for content in files.values())


def test_each_revision_loads_its_own_model_and_keeps_nothing_of_the_last(hub, command, tiny_seq2seq, tiny_channel):
    first = command("push", tiny_seq2seq, "anna/ocr")[1].strip().rpartition("/")[2]
    hub.repos["anna/ocr"].files()["notes.txt"] = b"added on the Hub"

    command("push", tiny_channel, "anna/ocr", "--revision", "small")
    untouched = hub.repos["anna/ocr"].branches["main"]
    command("push", tiny_channel, "anna/ocr")

    assert untouched == first and hub.repos["anna/ocr"].files().keys() == MODEL_FILES | {"notes.txt"}
    assert b'revision="small"' in hub.repos["anna/ocr"].files("small")["README.md"]
    for revision, kind, folder in ((first, "mbart", tiny_seq2seq), ("small", "ocrpost-channel", tiny_channel)):
        fix = pipeline("text2text-generation", model="anna/ocr", revision=revision)
        assert fix.model.config.model_type == kind and fix(TEXT)[0]["generated_text"] == fixed(folder)
        assert Corrector.from_pretrained("anna/ocr", revision=revision).correct(TEXT).text == fixed(folder)


@pytest.mark.slow
def test_training_uploads_the_finished_model_once_and_nothing_else(hub, command, make_trainer, tiny_model, tmp_path):
    command("push", tiny_model, "anna/base")
    (tmp_path / "tuned").mkdir()
    (tmp_path / "tuned/ground-truth.txt").write_text("mine")

    make_trainer("anna/base", "tuned", push_to_hub=True, hub_private_repo=True, save_total_limit=2).train()

    repo = hub.repos["anna/tuned"]
    assert repo.private and len(repo.commits) == 2 and repo.files().keys() == MODEL_FILES
    assert ModelCard(repo.files()["README.md"].decode()).data.base_model == "anna/base"


@pytest.mark.parametrize(
    ("token", "settings", "message"),
    [
        (None, {}, "needs a Hub token, and none was found; run `hf auth login`"),
        ("hf_" + "x" * 34, {}, "status 401.*hf auth login"),
        ("READ_TOKEN", {"hub_model_id": "anna/public"}, "status 403.*token that may write"),
        ("WRITE_TOKEN", {"hub_model_id": "library/ocr"}, "status 403.*repository of your own"),
        ("WRITE_TOKEN", {"hub_model_id": "not a/name/at all"}, "repository's name"),
        (
            "WRITE_TOKEN",
            {"hub_model_id": "anna/public", "hub_private_repo": True},
            "anna/public already exists and is public",
        ),
        ("WRITE_TOKEN", {"license": "apache"}, '"license" must be one of'),
    ],
)
def test_a_refusal_comes_before_any_work(hub, loopback, make_trainer, monkeypatch, token, settings, message):
    hub.repos["anna/public"] = loopback.Repo()
    monkeypatch.delenv("HF_TOKEN")
    monkeypatch.setattr(TrainingData, "__init__", lambda *_, **__: pytest.fail("the work began"))

    with pytest.raises(InputError, match=message) as refusal:
        make_trainer("tagger", push_to_hub=True, hub_token=token and getattr(loopback, token, token), **settings)

    assert "\n" not in str(refusal.value) and "hf_" not in str(refusal.value)
    assert hub.repos.keys() == {"anna/public"}


def test_a_hub_that_does_not_answer_gets_one_line(hub, command, tiny_channel, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(constants, "ENDPOINT", f"http://127.0.0.1:{deaf.getsockname()[1]}")

        status, _, message = command("push", tiny_channel, "anna/ocr")

    assert status == 2 and message.count("\n") == 1 and "connection" in message


@pytest.mark.slow
@pytest.mark.parametrize(("broken", "uploads"), [("store", 2), ("commit", 1)])
def test_a_failed_upload_loses_nothing_and_says_how_to_repeat_it(hub, command, make_pairs, broken, uploads):
    make_pairs(200).to_json("pairs.jsonl")
    hub.failing.add(broken)

    flags = "--method channel --push-to-hub --hub-model-id anna/ocr --language is --license mit"
    status, scores, messages = command("train", "pairs.jsonl", "-o", "model", *flags.split())

    assert status == 2 and "Wrong words corrected" in scores and hub.repos["anna/ocr"].files() == {}
    hub.failing.clear()
    again = messages.splitlines()[-1].split("`")[1].split()[1:]
    assert [command(*again)[0], command(*again)[0]] == [0, 0]
    assert fixed("anna/ocr") == fixed("model") != TEXT
    assert len(hub.repos["anna/ocr"].commits) == 2 and hub.handled.count("store") == uploads


def test_the_trainer_pushes_later_when_asked(hub, loopback, make_trainer, monkeypatch):
    monkeypatch.delenv("HF_TOKEN")
    trainer = make_trainer("channel", "later")
    with pytest.raises(InputError, match=r"train\(\) first"):
        trainer.push_to_hub()
    trainer.train()
    assert not hub.handled

    with pytest.raises(InputError, match=r"none was found.*safe in later"):
        trainer.push_to_hub()
    commit = trainer.push_to_hub(token=loopback.WRITE_TOKEN, revision="v1")

    assert hub.repos["anna/later"].branches["v1"] == commit.oid


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "trainer_state.json").write_text("{}"), "model is a checkpoint"),
        (lambda folder: (folder / "model.safetensors").write_bytes(b"cut off"), "unreadable"),
        (lambda folder: (folder / "config.json").unlink(), "config.json"),
        (shutil.rmtree, "DIR first"),
    ],
)
def test_only_a_complete_model_is_pushed(hub, command, tiny_channel, damage, message):
    damage(Path(shutil.copytree(tiny_channel, "model")))

    status, _, error = command("push", "model", "anna/ocr")

    assert status == 2 and message in error and not hub.handled


def test_a_recognizer_is_pushed_and_runs_the_example_of_its_card(hub, command, tiny_recognizer, printed, capsys):
    printed("57 810").save("line.png")

    command("push", tiny_recognizer, "anna/lines")

    card = hub.repos["anna/lines"].files()["README.md"].decode()
    exec(card.split("```python\n")[1].split("```")[0], {})
    assert 'from_pretrained("anna/lines")' in card and capsys.readouterr().out.startswith("57 810 ")
