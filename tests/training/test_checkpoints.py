import shutil
from pathlib import Path
from unittest.mock import patch

import pytest
from transformers import TrainerCallback, TrainerState

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig, PostCorrectionTrainer

SAVED = Path(__file__).parents[1] / "compatibility/saved"
MODEL_FILES = {"README.md", "config.json", "model.safetensors"}


def names_in(folder):
    return {path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file()}


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("mine")


@pytest.mark.parametrize("name", ["README.md", "tokenizer.json"])
def test_a_file_in_the_way_is_not_replaced_unasked(make_trainer, tmp_path, name):
    put(tmp_path, name)

    with pytest.raises(InputError, match=name):
        make_trainer("channel", tmp_path)


@pytest.mark.slow
def test_files_that_only_look_like_ours_stay(make_trainer, tmp_path):
    theirs = {"model-old.safetensors.bak", "checkpoint-old/notes.txt", "checkpoint-7"}
    put(tmp_path, *theirs, "checkpoint-1/notes.txt")
    with pytest.raises(InputError, match="checkpoint-1 is not a checkpoint that hf-ocrpost wrote"):
        make_trainer("tagger", tmp_path)
    (tmp_path / "checkpoint-1").rename(tmp_path / "checkpoint-1-mine")
    theirs.add("checkpoint-1-mine/notes.txt")

    make_trainer("tagger", tmp_path).train()

    assert names_in(tmp_path) == theirs | MODEL_FILES


class AfterSaving(TrainerCallback):
    def __init__(self, step, act):
        self.step, self.act = step, act

    def on_save(self, args, state, control, **_):
        if state.global_step == self.step:
            self.act()


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["model", "model without a card", "renamed checkpoint", "link"])
def test_a_users_model_with_a_checkpoints_name_is_never_removed(make_trainer, tmp_path, kind, overwrite):
    theirs, checkpoint = tmp_path / "out/checkpoint-4", SAVED / "interrupted-run/model/checkpoint-4"
    if kind == "link":
        theirs.parent.mkdir()
        theirs.symlink_to(shutil.copytree(checkpoint, tmp_path / "checkpoint-4"))
    elif kind == "renamed checkpoint":
        theirs = shutil.copytree(checkpoint, theirs.with_name("checkpoint-70"))
    else:
        shutil.copytree(SAVED / "tagger", theirs, ignore=lambda *_: ["README.md"] * (kind != "model"))
    before = names_in(theirs)

    with pytest.raises(InputError, match=f"{theirs.name} is not a checkpoint"):
        make_trainer("tagger", tmp_path / "out", overwrite=overwrite).train()

    assert names_in(theirs) == before


@pytest.mark.parametrize(("limit", "left"), [(None, []), (1, [6]), (2, [4, 6])])
def test_copies_made_during_a_run_stay_whatever_the_limit(make_trainer, tmp_path, limit, left):
    copies = ["checkpoint-best", "checkpoint-2-good", "checkpoint-1"]
    keep = AfterSaving(2, lambda: [shutil.copytree(tmp_path / "checkpoint-2", tmp_path / name) for name in copies])
    options = {"callbacks": [keep], "compute_metrics": lambda _: {"tie": 1}}
    steps = {"max_steps": 6, "save_steps": 2, "eval_steps": 2, "metric_for_best_model": "tie"}

    make_trainer("tagger", tmp_path, options=options, save_total_limit=limit, validation_share=0.01, **steps).train()

    assert {path.name for path in tmp_path.glob("checkpoint-*")} == {*copies, *(f"checkpoint-{n}" for n in left)}
    assert all((tmp_path / name / "model.safetensors").exists() for name in copies)


def test_a_model_saved_during_a_run_under_a_later_checkpoints_name_stops_it(make_trainer, tmp_path):
    save = AfterSaving(2, lambda: shutil.copytree(SAVED / "rules", tmp_path / "checkpoint-4"))

    with pytest.raises(InputError, match="checkpoint-4 is not a checkpoint"):
        make_trainer("tagger", tmp_path, options={"callbacks": [save]}).train()

    assert (tmp_path / "checkpoint-4/config.json").read_bytes() == (SAVED / "rules/config.json").read_bytes()


def test_an_older_checkpoint_of_another_run_is_not_removed_unasked(make_trainer, tmp_path):
    steps = {"max_steps": 6, "save_steps": 5, "eval_strategy": "no"}
    with pytest.raises(KeyboardInterrupt):
        make_trainer("tagger", tmp_path, options={"callbacks": [AfterSaving(5, interrupt)]}, **steps).train()
    shutil.copytree(SAVED / "interrupted-run/model/checkpoint-4", tmp_path / "checkpoint-4")

    with pytest.raises(InputError, match="checkpoint-4, which was made with other data"):
        make_trainer("tagger", tmp_path, **steps).train()


def test_a_half_written_checkpoint_is_passed_over_and_removed(make_trainer, tmp_path):
    with patch.object(TrainerState, "save_to_json", interrupt), pytest.raises(KeyboardInterrupt):
        make_trainer("tagger", tmp_path).train()
    assert (tmp_path / "checkpoint-2/model.safetensors").exists()

    make_trainer("tagger", tmp_path, save_steps=4, eval_steps=4, validation_share=0.01).train()

    assert names_in(tmp_path) == MODEL_FILES


def test_a_run_that_fails_before_it_writes_leaves_no_folder(make_pairs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for config in (None, PostCorrectionConfig("runs/new/model")):
        with pytest.raises(InputError, match="both sides the same"):
            PostCorrectionTrainer("channel", config, train_dataset=make_pairs(60, misreadings=[])).train()

    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_fine_tuning_in_the_models_own_folder_resumes(make_trainer, tmp_path):
    class Steps(TrainerCallback):
        def __init__(self, stop=None):
            self.stop, self.taken = stop, []

        def on_step_begin(self, args, state, control, **_):
            if state.global_step == self.stop:
                raise KeyboardInterrupt
            self.taken.append(state.global_step)

    make_trainer("tagger", tmp_path).train()
    with pytest.raises(KeyboardInterrupt):
        make_trainer(tmp_path, tmp_path, overwrite=True, options={"callbacks": [Steps(stop=3)]}).train()

    make_trainer(tmp_path, tmp_path, options={"callbacks": [steps := Steps()]}).train()

    assert steps.taken == [2, 3]


def test_a_method_name_takes_precedence_over_a_folder_of_that_name(make_trainer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_trainer("channel", "tagger").train()

    assert make_trainer("tagger").model.config.model_type == "ocrpost-tagger"


@pytest.mark.slow
def test_training_again_ignores_the_previous_calibration(make_trainer):
    trainer = make_trainer("tagger")
    trainer.train()
    trainer.model.config.ocrpost["threshold"] = 1.0

    trainer.train()

    assert any(entry.get("eval_cer", 1) < entry.get("eval_ocr_cer", 0) for entry in trainer.state.log_history)


def test_save_model_writes_a_complete_model(make_trainer, tmp_path):
    trainer = make_trainer("channel")
    trainer.train()

    trainer.save_model(tmp_path / "copy")

    assert names_in(tmp_path / "copy") == MODEL_FILES
    assert Corrector.from_pretrained(tmp_path / "copy").correct("pessi maður").text == "þessi maður"
