"""Each of Trainer's options works, or is refused before training."""

import dataclasses
import os
from unittest.mock import patch

import pytest
import torch
from transformers import EarlyStoppingCallback, GenerationConfig, Seq2SeqTrainingArguments, TrainerCallback

from hf_ocrpost import InputError, PostCorrectionConfig, PostCorrectionTrainer
from hf_ocrpost.models.families import FAMILIES
from hf_ocrpost.models.generative.seq2seq.proposer import GenerateSearch
from hf_ocrpost.training import refusals

NO_VALIDATION = {"eval_strategy": "no", "save_strategy": "no", "logging_steps": 1, "max_steps": 1}


@pytest.fixture
def first_step(make_trainer, monkeypatch):
    """The log of one step, with no calibration after it."""
    monkeypatch.setattr(PostCorrectionTrainer, "_calibrate", lambda _: None)
    monkeypatch.setattr(PostCorrectionTrainer, "_save_final_model", lambda _: None)

    def run(model, **settings):
        trainer = make_trainer(model, **NO_VALIDATION | settings)
        trainer.train()
        return trainer.state.log_history[0]

    return run


def test_the_loss_is_a_mean_however_many_batches_are_accumulated(first_step, tiny_bart):
    alone, accumulated = (first_step(tiny_bart, gradient_accumulation_steps=steps) for steps in (1, 4))

    assert accumulated["loss"] == pytest.approx(alone["loss"], rel=0.05)
    assert accumulated["grad_norm"] < 1.5 * alone["grad_norm"]


@pytest.mark.slow
@pytest.mark.parametrize("option", [{"label_smoothing_factor": 0.3}, {"neftune_noise_alpha": 50}, {"data_seed": 7}])
def test_options_change_the_loss_of_an_encoder_decoder(first_step, tiny_bart, option):
    assert first_step(tiny_bart, **option)["loss"] != first_step(tiny_bart)["loss"]


def test_a_loss_function_and_an_optimizer_of_the_users_own_are_used(first_step, make_trainer, tiny_bart):
    def constant(outputs, labels, num_items_in_batch):
        return outputs.logits.sum() * 0 + 7

    assert first_step(tiny_bart, options={"compute_loss_func": constant})["loss"] == 7
    trainer = make_trainer("tagger", options={"optimizer_cls_and_kwargs": (torch.optim.SGD, {"lr": 0.1})})
    assert type(trainer.create_optimizer()) is torch.optim.SGD


def test_checkpointed_activations_give_the_same_gradients(first_step, tiny_bart):
    plain, checkpointed = first_step(tiny_bart), first_step(tiny_bart, activation_checkpointing=True)

    assert checkpointed["grad_norm"] == pytest.approx(plain["grad_norm"], rel=1e-4)


@pytest.mark.parametrize(
    ("model", "settings", "named"),
    [
        ("tagger", {"label_smoothing_factor": 0.1}, "label_smoothing_factor"),
        ("tagger", {"activation_checkpointing": True}, "activation_checkpointing"),
        ("tagger", {"neftune_noise_alpha": 5}, "neftune_noise_alpha"),
        ("context", {"generation_num_beams": 2}, "generation_num_beams"),
        ("char", {"options": {"data_collator": list}}, "data_collator"),
        ("char", {"options": {"tokenizer": None}}, "tokenizer"),
        ("char", {"hub_strategy": "checkpoint"}, "hub_strategy"),
        ("char", {"prediction_loss_only": True}, "prediction_loss_only"),
        ("char", {"dataloader_prefetch_factor": 2}, "dataloader_(prefetch_factor|num_workers)"),
        ("char", {"accelerator_config": {"split_batches": True}}, "split_batches"),
        ("char", {"count_validation": True}, "count_validation"),
        ("channel", {"injected_share": 0.9}, "injected_share"),
        ("rules", {"learning_rate": 0.1}, "learning_rate"),
    ],
)
def test_what_would_fail_or_do_nothing_is_refused_by_name(make_trainer, model, settings, named):
    with pytest.raises(InputError, match=named):
        make_trainer(model, **settings)


def test_every_checked_name_is_an_option_or_a_family():
    known = {field.name for field in dataclasses.fields(PostCorrectionConfig)} | set(refusals._KEYWORDS)

    assert {*refusals._OPTIMIZER_OPTIONS.split(), *refusals._ONLY_FOR, *refusals._UNSUPPORTED} - known == set()
    assert {family for families in refusals._ONLY_FOR.values() for family in families} <= FAMILIES.keys()
    assert issubclass(PostCorrectionConfig, Seq2SeqTrainingArguments)


@pytest.mark.parametrize(
    ("settings", "keywords"),
    [
        ({}, {"num_beams": 2}),
        ({"generation_num_beams": 2}, {}),
        ({"generation_config": GenerationConfig(num_beams=2)}, {}),
    ],
)
def test_beams_reach_the_search(make_trainer, make_pairs, tiny_seq2seq, settings, keywords):
    trainer = make_trainer(tiny_seq2seq, **settings)

    with patch.object(GenerateSearch, "outputs", autospec=True, side_effect=GenerateSearch.outputs) as search:
        metrics = trainer.evaluate(make_pairs(4), **keywords)

    assert search.call_args.args[0]._options["num_beams"] == 2 and metrics["eval_cer"] < metrics["eval_ocr_cer"]


def test_a_length_limit_leaves_longer_lines_as_they_are(make_trainer, make_pairs, tiny_seq2seq):
    pairs = make_pairs(4)

    assert make_trainer(tiny_seq2seq, generation_max_length=5).predict(pairs).predictions == pairs["ocr"][:]


@pytest.mark.slow
def test_callbacks_get_their_state_back_on_resuming(make_trainer, tmp_path):
    class Interrupt(TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            if state.global_step == 2:
                raise KeyboardInterrupt

    def trainer(*callbacks):
        settings = {"restore_callback_states_from_checkpoint": True, "options": {"callbacks": list(callbacks)}}
        return make_trainer("tagger", tmp_path, **settings)

    with pytest.raises(KeyboardInterrupt):
        trainer(EarlyStoppingCallback(7), Interrupt()).train()
    resumed = trainer(EarlyStoppingCallback(9))
    resumed.train()

    assert resumed.state.global_step == 4 and resumed.pop_callback(EarlyStoppingCallback).early_stopping_patience == 7


def test_several_gpus_without_a_launcher_become_one(make_pairs, tmp_path, caplog):
    args = PostCorrectionConfig(str(tmp_path), max_steps=2, per_device_train_batch_size=8)
    args._n_gpu = 4

    trainer = PostCorrectionTrainer("tagger", args, train_dataset=make_pairs(100))

    assert (trainer.args.n_gpu, trainer.args.train_batch_size) == (1, 8) and "accelerate launch" in caplog.text


def test_the_launchers_fp16_is_followed(make_trainer, tmp_path):
    with patch.dict(os.environ, ACCELERATE_MIXED_PRECISION="fp16"):
        config = PostCorrectionConfig(str(tmp_path))
        with pytest.raises(InputError, match="set only one"):
            PostCorrectionConfig(str(tmp_path), bf16=True)
        with pytest.raises(InputError, match="fp16 needs a GPU"):
            make_trainer("tagger", use_cpu=True)

    assert (config.fp16, config.bf16, config.mixed_precision) == (True, False, "fp16")
