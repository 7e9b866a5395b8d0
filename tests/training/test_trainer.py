import json
import logging
import re
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import yaml
from datasets import Dataset
from safetensors.torch import load_file
from transformers import AutoModelForSeq2SeqLM, Seq2SeqTrainer, TrainerCallback

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig, PostCorrectionTrainer, RecognizerTrainer
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.training.base_trainer import BaseTrainer
from hf_ocrpost.training.config import UNLIMITED_STEPS


def weights_in(folder):
    return load_file(Path(folder) / "model.safetensors")


def are_equal(one, other):
    return one.keys() == other.keys() and all(torch.equal(one[name], other[name]) for name in one)


def logged(trainer, name):
    return [entry[name] for entry in trainer.state.log_history if name in entry]


class Interrupt(TrainerCallback):
    def __init__(self, step):
        self.step = step

    def on_step_begin(self, args, state, control, **_):
        if state.global_step == self.step:
            raise KeyboardInterrupt


def interrupted(make_trainer, model, folder, step, **settings):
    with pytest.raises(KeyboardInterrupt):
        make_trainer(model, folder, options={"callbacks": [Interrupt(step)]}, **settings).train()


def test_a_finished_model_is_a_plain_folder_with_a_card(any_model):
    card = (any_model / "README.md").read_text(encoding="utf-8")

    assert {path.suffix for path in any_model.iterdir()} == {".json", ".safetensors", ".md"}
    assert len({path.stat().st_mode for path in any_model.iterdir()}) == 1
    assert json.loads((any_model / "config.json").read_text())["ocrpost"]["format_version"] == 2
    assert "ocr" in yaml.safe_load(card.split("---\n")[1])["tags"]
    assert "## Scores on validation" in card and "| p | þ |" in card and "DID NOT" not in card


@pytest.mark.slow
def test_byt5_is_trained_and_keeps_its_own_output_layer(make_trainer, tiny_byt5):
    trainer = make_trainer(tiny_byt5)
    before = weights_in(tiny_byt5)

    trainer.train()

    reloaded = AutoModelForSeq2SeqLM.from_pretrained(trainer.args.output_dir)
    assert are_equal(reloaded.state_dict(), trainer.model.state_dict())
    for name, weight in (("lm_head.weight", reloaded.lm_head.weight), ("shared.weight", reloaded.shared.weight)):
        assert 0 < (weight - before[name]).abs().max() < 0.01


@pytest.mark.slow
def test_a_model_that_does_not_help_says_so_and_changes_nothing(make_trainer, tiny_byt5, caplog):
    trainer = make_trainer(tiny_byt5, max_steps=1)

    trainer.train()

    assert "DID NOT BEAT ITS INPUT" in caplog.text
    assert "DID NOT BEAT ITS INPUT" in (Path(trainer.args.output_dir) / "README.md").read_text(encoding="utf-8")
    assert Corrector.from_pretrained(trainer.args.output_dir).threshold == 1


def test_fp16_is_refused_on_a_cpu_and_for_t5(make_pairs, tiny_byt5, tmp_path):
    args = PostCorrectionConfig(str(tmp_path), fp16=True, use_cpu=True)
    with pytest.raises(InputError, match="fp16 needs a GPU"):
        PostCorrectionTrainer("tagger", args, train_dataset=make_pairs())

    args.use_cpu = False
    with pytest.raises(InputError, match="overflows"):
        PostCorrectionTrainer(tiny_byt5, args, train_dataset=make_pairs())


def test_predictions_and_metrics_are_of_text_and_never_of_padding(make_trainer, tiny_seq2seq, make_pairs):
    def exact(found):
        return {"exact": sum(map(str.__eq__, found.predictions, found.label_ids)) / len(found.label_ids)}

    pairs = make_pairs(12, seed=3)

    found = make_trainer(tiny_seq2seq, options={"compute_metrics": exact}).predict(pairs)

    assert found.label_ids == pairs["truth"][:]
    assert found.metrics["test_exact"] > 0.5 and found.metrics["test_cer"] < found.metrics["test_ocr_cer"]


@pytest.mark.slow
def test_the_best_checkpoint_is_kept_and_not_the_last(make_trainer):
    grades, snapshots = iter([5, 5, 2, 3, 0]), []

    def grade(_):
        snapshots.append(trainer.model.whether.weight.detach().clone())
        return {"grade": next(grades, 0)}

    options = {"compute_metrics": grade}
    trainer = make_trainer(
        "tagger", options=options, max_steps=8, eval_steps=2, save_steps=8, metric_for_best_model="grade"
    )
    trainer.train()

    saved = weights_in(trainer.args.output_dir)["whether.weight"]
    assert [torch.equal(saved, snapshot) for snapshot in snapshots[:4]] == [False, True, False, False]


@pytest.mark.slow
def test_a_time_limit_ends_the_run_after_the_learning_rate_has_decayed(make_trainer):
    class Slow(TrainerCallback):
        def on_step_begin(self, *_, **__):
            time.sleep(0.05)

    trainer = make_trainer("tagger", options={"callbacks": [Slow()]}, max_steps=-1, minutes=0.03, eval_strategy="no")

    trainer.train()

    assert trainer.args.max_steps == UNLIMITED_STEPS and trainer.state.global_step <= 36
    assert trainer.lr_scheduler.get_last_lr()[0] < trainer.args.learning_rate


@pytest.mark.slow
def test_the_learning_rate_warms_up_and_falls_and_epochs_count_real_pairs(make_trainer):
    trainer = make_trainer(
        "tagger", max_steps=-1, num_train_epochs=1, injected_share=0.5, per_device_train_batch_size=36,
        warmup_steps=4, logging_steps=1, learning_rate=0.002,
    )  # fmt: skip

    trainer.train()

    rates = logged(trainer, "learning_rate")
    assert len(rates) == 2 * 540 / 36
    assert rates[:4] == pytest.approx([0.0005, 0.001, 0.0015, 0.002]) and rates[-1] < 0.0002


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "settings"),
    [("char", {"gradient_accumulation_steps": 2}), ("tagger", {"dataloader_num_workers": 2}), ("tiny_byt5", {})],
)
def test_a_resumed_run_ends_with_the_same_weights(request, make_trainer, tmp_path, model, settings):
    model = request.getfixturevalue(model) if model == "tiny_byt5" else model
    settings = settings | {"max_steps": 6, "save_steps": 2, "eval_strategy": "no", "validation_share": 0.01}
    make_trainer(model, tmp_path / "whole", **settings).train()

    interrupted(make_trainer, model, tmp_path / "cut", 5, **settings)
    make_trainer(model, tmp_path / "cut", options={"callbacks": [Interrupt(3)]}, **settings).train()

    assert are_equal(weights_in(tmp_path / "cut"), weights_in(tmp_path / "whole"))


KILLABLE = """
import os, signal, sys
from transformers import TrainerCallback
from hf_ocrpost import *

class Kill(TrainerCallback):
    def on_save(self, args, state, control, **_):
        if state.global_step == int(sys.argv[3]):
            os.makedirs(f"{args.output_dir}/checkpoint-99")
            os.kill(os.getpid(), signal.SIGKILL)

args = PostCorrectionConfig(sys.argv[2], max_steps=45, save_steps=15, eval_steps=15, per_device_train_batch_size=8)
PostCorrectionTrainer("tagger", args, train_dataset=load_pairs(sys.argv[1]), callbacks=[Kill()]).train()
"""


@pytest.mark.slow
def test_a_killed_process_resumes_exactly_even_after_its_last_step(make_pairs, tmp_path):
    make_pairs().to_json(tmp_path / "pairs.jsonl")

    def run(folder, kill_at):
        return subprocess.run([sys.executable, "-c", KILLABLE, "pairs.jsonl", folder, kill_at], cwd=tmp_path).returncode

    assert run("killed", "15") == -9
    assert [run("killed", "45"), run("killed", "45"), run("whole", "0")] == [-9, 0, 0]
    assert are_equal(weights_in(tmp_path / "killed"), weights_in(tmp_path / "whole"))
    assert (tmp_path / "killed/config.json").read_text() == (tmp_path / "whole/config.json").read_text()


def test_checkpoints_of_another_run_are_not_resumed_or_removed_unasked(make_trainer, make_pairs, tmp_path):
    interrupted(make_trainer, "tagger", tmp_path, 3)

    with pytest.raises(InputError, match="other data or settings"):
        make_trainer("tagger", tmp_path, pairs=make_pairs(seed=1))
    assert (tmp_path / "checkpoint-2").is_dir()


def test_a_finished_model_is_replaced_only_when_asked_and_other_files_stay(make_trainer, tiny_seq2seq, tmp_path):
    make_trainer(tiny_seq2seq, tmp_path, validation_share=0.01).train()
    (tmp_path / "notes.txt").write_text("mine")

    with pytest.raises(InputError, match="--overwrite"):
        make_trainer("channel", tmp_path)
    make_trainer("channel", tmp_path, overwrite=True).train()

    assert {path.name for path in tmp_path.iterdir()} == {"README.md", "config.json", "model.safetensors", "notes.txt"}


@pytest.mark.slow
@pytest.mark.parametrize("base", ["tiny_model", "tiny_channel"])
def test_fine_tuning_learns_new_characters_and_keeps_the_old(request, make_trainer, make_pairs, base):
    pairs = make_pairs(words="ſtraße größe über hann kom heim", misreadings=[("ß", "B", 0.7), ("ü", "ii", 0.5)])
    trainer = make_trainer(request.getfixturevalue(base), pairs=pairs, max_steps=60)

    trainer.train()

    corrector = Corrector.from_pretrained(trainer.args.output_dir)
    assert corrector.correct("gröBe iiber ſtraBe").text == "größe über ſtraße"
    assert corrector.correct("og pað var gott veður").text == "og það var gott veður"


@pytest.mark.slow
@pytest.mark.parametrize(("lines", "is_kept"), [(4, True), (900, False)])
def test_fine_tuning_keeps_the_calibration_unless_there_is_enough_text_for_a_better_one(
    tiny_channel, make_trainer, make_pairs, lines, is_kept
):
    # Four lines with no error cannot show that a model helps, or that it does not.
    validation = make_pairs(lines, seed=2, misreadings=[]) if is_kept else make_pairs(lines, seed=2)
    trainer = make_trainer(tiny_channel, options={"eval_dataset": validation})

    trainer.train()

    old, new = (json.loads(Path(each, "config.json").read_bytes()) for each in (tiny_channel, trainer.args.output_dir))
    assert (new["ocrpost"]["calibration"] == old["ocrpost"]["calibration"]) == is_kept
    assert (new["weights"] == old["weights"]) == is_kept and new["ocrpost"]["beats_input"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tagger", "channel"])
def test_wide_gaps_are_narrowed_only_among_other_errors_and_never_closed(make_trainer, make_pairs, method):
    trainer = make_trainer(method, pairs=make_pairs(misreadings=[(" ", "    ", 0.3), ("þ", "p", 0.6)]), max_steps=40)

    trainer.train()

    corrector = Corrector.from_pretrained(trainer.args.output_dir, threshold=0)
    result = corrector.correct("og pað var    gott veður      í gær")
    assert result.text == "og það var gott veður í gær" and len(result.edits) == 3
    assert not corrector.correct("og það var    gott veður              í gær").edits


def test_a_stray_mark_in_the_margin_is_deleted_with_its_space(make_trainer, make_pairs):
    pairs = make_pairs().map(lambda row, i: {"ocr": row["ocr"] + " |" * (i % 3 == 0)}, with_indices=True)
    trainer = make_trainer("channel", pairs=pairs)

    trainer.train()

    assert Corrector.from_pretrained(trainer.args.output_dir).correct("hann kom heim |\n").text == "hann kom heim\n"


def test_a_word_is_read_across_its_hyphen_unless_lines_are_unrelated(make_trainer, make_pairs):
    trainer = make_trainer(
        "channel", pairs=make_pairs(words="aþing apótek hann kom 3-4", misreadings=[("þ", "p", 0.7)])
    )
    trainer.train()

    def corrected(text, **options):
        return Corrector.from_pretrained(trainer.args.output_dir, **options).correct(text).text.split("\n")[0]

    assert [corrected("kom ap-\ning hann"), corrected("kom ap-\nótek hann")] == ["kom aþ-", "kom ap-"]
    assert len({corrected(f"kom ap-\n{rest} hann", unrelated_lines=True) for rest in ("ing", "ótek")}) == 1


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ({"text": ["a", "b"]}, "columns ocr and truth"),
        ({"ocr": ["pað"], "truth": ["það"]}, "at least 2 pairs"),
        ({"ocr": ["það var"] * 9, "truth": ["það var"] * 9}, "both sides the same"),
        ({"ocr": ["nothing alike"] * 9, "truth": ["það var gott"] * 9}, "resemble their truth"),
        ({"ocr": [" "] * 9, "truth": [""] * 9}, "blank lines"),
        ({"ocr": ["pað", None] * 9, "truth": ["það"] * 18}, "expected only text in column 'ocr', found None"),
    ],
)
def test_unusable_pairs_are_explained(make_trainer, pairs, message):
    with pytest.raises(InputError, match=message):
        make_trainer("tagger", pairs=Dataset.from_dict(pairs))


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"metric_for_best_model": "eval_loss"}, "cer or wer"), ({"options": {"injector": "table.tsv"}}, "an injector")],
)
def test_mistakes_are_found_before_training(make_trainer, settings, message):
    with pytest.raises(InputError, match=message):
        make_trainer("tagger", **settings)


def test_none_asks_for_the_default(make_trainer):
    trainer = make_trainer("rules", options={"clean": None}, metric_for_best_model=None)

    assert trainer.args.metric_for_best_model == "cer"


@pytest.mark.parametrize("method", ["tagger", "channel", "char"])
def test_two_lines_are_enough_to_finish(make_trainer, method, caplog):
    caplog.set_level(logging.INFO, "hf_ocrpost")

    make_trainer(
        method, pairs=Dataset.from_dict({"ocr": ["pað var", "pað er"], "truth": ["það var", "það er"]})
    ).train()

    assert "Saved the model" in caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"minutes": 0}, "expected minutes above 0, found 0"),
        ({"injected_share": 2}, "expected injected_share from 0 to 1, found 2"),
        ({"eval_strategy": "often"}, "Trainer rejects these settings: often is not a valid IntervalStrategy"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(InputError, match=message):
        PostCorrectionConfig("unused", **settings)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [False, True])
def test_validation_truth_joins_the_language_model_only_if_asked_and_after_it_is_scored(
    make_trainer, make_pairs, counts
):
    validation = make_pairs(60, words="sjórinn og þessi maður", seed=1)
    trainer = make_trainer("channel", options={"eval_dataset": validation}, count_validation=counts)
    plain = make_trainer("channel", options={"eval_dataset": validation})

    trainer.train(), plain.train()

    known = load_model(trainer.args.output_dir)[0].lattice.word_counts.min_counts_in_texts(["sjórinn"])
    assert (known > 0).tolist() == [counts] and trainer.validation_scores == plain.validation_scores


def test_the_data_is_read_by_train_and_not_by_the_constructor(make_pairs, tmp_path):
    class Ends(TrainerCallback):
        steps = None

        def on_train_end(self, args, state, control, **_):
            self.steps = state.global_step

    config = PostCorrectionConfig(str(tmp_path / "model"), max_steps=2, per_device_train_batch_size=8, bf16=False)
    trainer = PostCorrectionTrainer("tagger", config, train_dataset=make_pairs(100), clean=tmp_path / "later.txt")
    assert list(tmp_path.iterdir()) == [] and trainer.validation_scores is None and trainer.is_world_process_zero()
    with pytest.raises(InputError, match=r"later\.txt"):
        trainer.train()
    (tmp_path / "later.txt").write_text("hann kom heim í gær\n" * 20, encoding="utf-8")

    trainer.compute_metrics = lambda _: {"mine": 7}
    trainer.add_callback(ends := Ends())
    trainer.train()

    assert ends.steps == 2 and set(logged(trainer, "eval_mine")) == {7}


def test_trainers_of_different_precisions_can_be_made_before_either_trains(make_pairs, tmp_path):
    configs = [PostCorrectionConfig(str(tmp_path / str(bf16)), bf16=bf16) for bf16 in (True, False)]
    trainers = [PostCorrectionTrainer("rules", config, train_dataset=make_pairs(60)) for config in configs]

    assert [trainer.accelerator.mixed_precision for trainer in trainers] == ["bf16", "no"]


def test_trainer_still_calls_each_private_method_that_is_overridden(make_trainer, tmp_path):
    overridden = {
        name
        for kind in (BaseTrainer, PostCorrectionTrainer, RecognizerTrainer)
        for name in vars(kind)
        if re.match("_[^_]", name) and hasattr(Seq2SeqTrainer, name)
    }
    assert overridden == {"_run_epoch", "_load_callback_state", "_save_checkpoint"}
    interrupted(make_trainer, "tagger", tmp_path, 3, validation_share=0.01)

    with ExitStack() as stack:
        spies = {
            name: stack.enter_context(
                patch.object(BaseTrainer, name, autospec=True, side_effect=getattr(BaseTrainer, name))
            )
            for name in overridden
        }
        make_trainer("tagger", tmp_path, validation_share=0.01).train()

    assert {name for name, spy in spies.items() if spy.called} == overridden


def test_loading_the_best_checkpoint_does_not_warn_of_tied_weights(make_trainer, tiny_bart):
    with patch("transformers.trainer.logger.warning") as warn:
        (trainer := make_trainer(tiny_bart, max_steps=2, validation_share=0.01)).train()

    assert trainer.state.best_model_checkpoint and "missing keys" not in str(warn.call_args_list)
