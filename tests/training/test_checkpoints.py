from pathlib import Path

import pytest
from transformers import TrainerCallback

from hf_ocrpost import Corrector, InputError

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


def test_files_that_only_look_like_ours_stay(make_trainer, tmp_path):
    theirs = {"model-old.safetensors.bak", "checkpoint-old/notes.txt", "checkpoint-7"}
    put(tmp_path, *theirs, "checkpoint-1/notes.txt")
    with pytest.raises(InputError, match="checkpoint-1 was not made by hf-ocrpost"):
        make_trainer("tagger", tmp_path)
    (tmp_path / "checkpoint-1").rename(tmp_path / "checkpoint-1-mine")
    theirs.add("checkpoint-1-mine/notes.txt")

    make_trainer("tagger", tmp_path).train()

    assert names_in(tmp_path) == theirs | MODEL_FILES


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
