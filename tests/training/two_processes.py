"""What each process does in `test_distributed.py`. Starting one is slow, so a launch makes many runs."""

import json
import os
import runpy
import signal
import sys
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from accelerate import DistributedType, PartialState
from datasets import Dataset
from PIL import Image
from torch.distributed import distributed_c10d
from torch.distributed.tensor import DTensor
from transformers import TrainerCallback

from hf_ocrpost import InputError, PostCorrectionConfig, PostCorrectionTrainer, RecognizerTrainer, load_pairs
from hf_ocrpost.training import trainer as trainer_module
from hf_ocrpost.training.data import corpus
from hf_ocrpost.training.data.training_data import TrainingData
from hf_ocrpost.training.generative import Seq2SeqLearner
from hf_ocrpost.training.tagger.learner import TaggerLearner

RANK = int(os.environ["RANK"])
RECIPES = Path(__file__).parents[2] / "recipes"
STEPS = {"max_steps": 6, "save_steps": 2, "eval_steps": 3, "per_device_train_batch_size": 8, "bf16": False}
QUICK = "--data data --max_steps 2 --per_device_train_batch_size 4 --validation_share 0.005 --eval_steps 2 --bf16 no"
FLAGS = {"byt5": "--model_name_or_path byt5 --injected_share 0"}
DATA = {"train_dataset": load_pairs("data/train"), "eval_dataset": load_pairs("validation.jsonl")}
seen = {"written": []}


def watch(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] != "127.0.0.1":
        raise SystemExit(f"tried to reach {arguments[0]}")
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR) and "runs/" in str(arguments[0]):
        seen["written"].append(Path(arguments[0]).name)


class Stop(TrainerCallback):
    def __init__(self, step, stop):
        self.step, self.stop, self.taken = step, stop, []

    def on_step_begin(self, args, state, control, **_):
        if state.global_step == self.step:
            self.stop()
        self.taken.append(state.global_step)


def trainer_for(name, *callbacks, **settings):
    args = PostCorrectionConfig(f"runs/{name}", **STEPS | settings)
    return PostCorrectionTrainer("tagger", args, **DATA, clean="clean.txt", callbacks=list(callbacks))


def recipe(name, *more):
    sys.argv = [str(RECIPES / f"{name}_icelandic.py"), *QUICK.split(), *FLAGS.get(name, "").split(), *more]
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except SystemExit as end:
        return end.code


@contextmanager
def spied(owner, name):
    with patch.object(owner, name, autospec=True, side_effect=getattr(owner, name)) as spy:
        yield spy


def refusal(**settings):
    try:
        trainer_for("refused", **settings).train()
    except InputError as error:
        return str(error)


def recognizer_statistics():
    images = np.random.default_rng(0).integers(0, 2, (12, 32, 90), np.uint8) * 255
    lines = Dataset.from_dict({"image": list(map(Image.fromarray, images)), "text": ["ab"] * 12})
    args = PostCorrectionConfig(
        "runs/recognizer", max_steps=2, per_device_train_batch_size=2, load_best_model_at_end=False
    )
    trainer = RecognizerTrainer(args=args, train_dataset=lines, eval_dataset=lines)
    trainer.train()
    return [float(buffer.sum()) for buffer in trainer.model.buffers()]


def first_launch():
    with (
        spied(TaggerLearner, "__init__") as tables,
        spied(TrainingData, "__init__") as training_data,
        spied(TaggerLearner, "collate") as batches,
    ):
        (trainer := trainer_for("whole", push_to_hub=True)).train()
    seen["lines"] = [pair.texts for call in batches.call_args_list for passage in call.args[1] for pair in passage]
    seen["predictions"] = trainer.predict(trainer.eval_dataset).predictions
    seen["scores"] = trainer.validation_scores.to_dict()
    seen["refused"] = refusal(push_to_hub=True, hub_model_id="library/ocr")
    with chdir("other-node" if RANK else "."):
        seen["unshared"] = refusal()

    seen["timeout"] = distributed_c10d._get_default_group()._get_backend(torch.device("cpu")).options._timeout.seconds
    seen["statistics"] = recognizer_statistics()
    with spied(Seq2SeqLearner, "__init__") as tokenizers:
        seen["recipes"] = [recipe("scratch")]
    seen["built"] = [training_data.call_count, tables.call_count, tokenizers.call_count]
    seen["recipes"] += [recipe("byt5"), recipe("tagger")]
    report()
    trainer_for("killed", Stop(5, lambda: RANK and os.kill(os.getpid(), signal.SIGKILL))).train()


def second_launch():
    with patch.dict(os.environ, ACCELERATE_USE_FSDP="false"):
        trainer_for("killed", steps := Stop(None, None)).train()
        # With plain AdamW, which is all that FSDP can use.
        with patch.object(TaggerLearner, "create_optimizer", return_value=None):
            trainer_for("ddp-tagger").train()
    seen["resumed"] = steps.taken

    with as_if_on_gpus(), spied(trainer_module, "gather_into") as gatherings:
        with suppress(KeyboardInterrupt):
            trainer_for("fsdp-tagger", Stop(5, interrupt)).train()
        trainer_for("fsdp-tagger", steps := Stop(None, None)).train()
        seen["recipes"] = [recipe(name, "--output_dir", f"runs/fsdp-{name}") for name in ("scratch", "byt5")]
    seen["resumed under FSDP"] = steps.taken
    seen["sharded"] = {
        whole.config.model_type: all(isinstance(weight, DTensor) for weight in sharded.parameters())
        for whole, sharded in (call.args for call in gatherings.call_args_list)
    }
    report()


def interrupt():
    raise KeyboardInterrupt


def as_if_on_gpus():
    """accelerate shards only on GPUs, though torch can on CPUs. All else is real."""
    start = PartialState.__init__

    def started(state, *arguments, **options):
        start(state, *arguments, **options)
        if state.distributed_type == DistributedType.MULTI_CPU:
            state.distributed_type = DistributedType.MULTI_GPU

    return patch.object(PartialState, "__init__", started)


def report():
    Path(f"{LAUNCH}-{RANK}.json").write_text(json.dumps(seen))


if __name__ == "__main__":
    LAUNCH = sys.argv[1]
    sys.addaudithook(watch)
    corpus.SAMPLE_CHARACTERS = 20_000
    {"first": first_launch, "second": second_launch}[LAUNCH]()
