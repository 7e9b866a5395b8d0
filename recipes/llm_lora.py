"""Fine-tune a decoder-only language model with LoRA, on real pairs and on text with injected errors.

The loss is on the corrected line alone. The result is a calibrated PEFT adapter with a model card. Run the same command
again to resume, and start it with `accelerate launch` to use several GPUs. It needs the extra `peft`.
"""

from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

from datasets import Dataset

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig, PostCorrectionTrainer, load_pairs, run_recipe, score


@dataclass
class Options:
    train: list[str] = field(metadata={"help": "Training pairs."})
    model_name_or_path: str = field(
        default="HuggingFaceTB/SmolLM2-135M", metadata={"help": "The model to fine-tune, or an encoder-decoder."}
    )
    validation: list[str] = field(default_factory=list, metadata={"help": "By default a part of the training pairs."})
    test: list[str] = field(default_factory=list, metadata={"help": "Pairs to score the finished adapter on."})
    clean: list[str] = field(default_factory=list, metadata={"help": "Text to inject errors into: PATH[:WEIGHT]."})
    use_peft: bool = field(
        default=True, metadata={"help": "False trains all the weights, or an adapter that is given as the model."}
    )
    lora_r: int = field(default=16, metadata={"help": "The rank of the adapter."})
    lora_alpha: int = field(default=32, metadata={"help": "The adapter's output is scaled by lora_alpha / lora_r."})
    lora_dropout: float = field(default=0.0, metadata={"help": "The dropout on the adapter's input."})
    lora_target_modules: list[str] = field(
        default_factory=list, metadata={"help": "The layers to adapt, such as q_proj. By default every linear one."}
    )


def main(options: Options, config: PostCorrectionConfig) -> None:
    lora = lora_config(options)
    tests = {path: load_pairs(path) for path in options.test}
    trainer = PostCorrectionTrainer(
        options.model_name_or_path,
        config,
        train_dataset=load_pairs(options.train),
        eval_dataset=load_pairs(options.validation) if options.validation else None,
        clean=options.clean,
        peft_config=lora,
    )
    trainer.train()
    if not trainer.is_world_process_zero():
        return
    print(f"validation\n{trainer.validation_scores}")
    if tests:
        report(Corrector.from_pretrained(config.output_dir, device=str(config.device), precision="auto"), tests)


def report(corrector: Corrector, tests: dict[str, Dataset]) -> None:
    for path, test in tests.items():
        scores = score(predictions=corrector.correct_dataset(test), references=test["truth"], ocr=test["ocr"])
        print(f"\n{path}\n{scores}")


def lora_config(options: Options) -> Any:
    if not options.use_peft:
        defaults = vars(Options(options.train))
        for name, value in vars(options).items():
            if name.startswith("lora_") and value != defaults[name]:
                raise InputError(f"--{name} has no effect with --use_peft false; leave it out")
        return None
    if find_spec("peft") is None:
        raise InputError("this needs the extra 'peft'; run pip install \".[peft]\" in your clone of hf-ocrpost")
    from peft import LoraConfig

    return LoraConfig(
        r=options.lora_r,
        lora_alpha=options.lora_alpha,
        lora_dropout=options.lora_dropout,
        target_modules=options.lora_target_modules or "all-linear",
    )


if __name__ == "__main__":
    run_recipe(main, Options, output_dir="runs/llm-lora", injected_share=0.5)
