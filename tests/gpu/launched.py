"""What `accelerate launch` runs for `test_training.py`: it interrupts and resumes a run of each named model."""

import json
import sys
import traceback
from contextlib import suppress
from pathlib import Path

import peft
import torch
from datasets import load_from_disk
from transformers import TrainerCallback

from hf_ocrpost import PostCorrectionConfig, PostCorrectionTrainer, RecognizerTrainer

DEVICE, NAMES = sys.argv[1], sys.argv[2:]
# In fp16 the first few steps may overflow, and are then skipped.
STEPS = {"max_steps": 12, "save_steps": 8, "eval_steps": 8, "logging_steps": 1, "logging_nan_inf_filter": False}


class Interrupted(Exception):
    pass


class Watch(TrainerCallback):
    def __init__(self, stop=None):
        self.stop, self.steps, self.weights = stop, [], []

    def on_step_begin(self, args, state, control, model, **_):
        if state.global_step == self.stop:
            raise Interrupted
        self.steps.append(state.global_step)
        self.weights.append(torch.cat([each.detach().flatten() for each in model.parameters() if each.requires_grad]))


def trainer_for(name, watch):
    steps = {} if name in ("channel", "rules", "spelling") else STEPS | {"per_device_train_batch_size": 4}
    args = PostCorrectionConfig(f"runs/{name}", use_cpu=DEVICE == "cpu", **steps)
    rows = load_from_disk("../lines" if name == "recognizer" else "../pairs", keep_in_memory=True)
    options = {"train_dataset": rows.select(range(4, len(rows))), "eval_dataset": rows.select(range(4))}
    if name == "recognizer":
        return RecognizerTrainer(name, args, callbacks=[watch], **options)
    base, _, adapter = name.partition("+")
    config = peft.LoraConfig(target_modules="all-linear") if adapter else None
    model = f"../{base}" if Path("..", base).is_dir() else base
    return PostCorrectionTrainer(model, args, callbacks=[watch], peft_config=config, **options)


def train(name):
    trainer = trainer_for(name, watch := Watch(stop=9))
    with suppress(Interrupted):
        trainer.train()
    if watch.steps:
        trainer = trainer_for(name, watch := Watch())
        trainer.train()
    return {
        "device": trainer.model.device.type,
        "precision": trainer.accelerator.mixed_precision,
        "processes": trainer.args.world_size,
        "resumed steps": watch.steps,
        "has learned": bool(watch.weights) and not torch.equal(watch.weights[0], watch.weights[-1]),
        "losses": [entry["loss"] for entry in trainer.state.log_history if "loss" in entry],
    }


reports = {}
for each in NAMES:
    try:
        reports[each] = train(each)
    except Exception:
        reports[each] = {"error": traceback.format_exc()}
if not torch.distributed.is_initialized() or torch.distributed.get_rank() == 0:
    Path("reports.json").write_text(json.dumps(reports))
