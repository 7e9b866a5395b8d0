"""Fine-tune ByT5 on Icelandic OCR, after Jasonarson et al. (2023), and test it.

By default this is the paper's method: its rule finds the errors in the training pairs, they are injected into clean
text with log10 weights, and the model learns from the real and the injected lines together (its Table 4).
`--injected_share 0` trains on the real pairs alone (its Table 3).
"""

import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import evaluate
from datasets import Dataset, concatenate_datasets
from transformers import pipeline

from hf_ocrpost import (
    ConfusionTable,
    ErrorInjector,
    LineWrapper,
    PostCorrectionConfig,
    PostCorrectionTrainer,
    download_icelandic,
    load_pairs,
    load_text,
    metric_path,
    run_recipe,
    split_pairs,
)


@dataclass
class Options:
    model_name_or_path: str = field(default="google/byt5-base", metadata={"help": "The encoder-decoder to fine-tune."})
    data: str | None = field(default=None, metadata={"help": "A folder with train/, test*/ and optionally clean/."})
    train: list[str] = field(default_factory=list, metadata={"help": "Training pairs, instead of DATA/train."})
    test: list[str] = field(default_factory=list, metadata={"help": "Test sets, instead of DATA/test*."})
    clean: list[str] = field(default_factory=list, metadata={"help": "More error-free text: PATH or PATH:WEIGHT."})
    rule: Literal["paper", "alignment"] = field(
        default="paper", metadata={"help": "How errors are extracted from pairs."}
    )
    weighting: Literal["log10", "frequency"] = field(
        default="log10", metadata={"help": "How error counts are weighted."}
    )
    space_errors: float = field(default=0.005, metadata={"help": "Per-word probability of a lost or added space."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    data = Path(options.data) if options.data else None if options.train else Path(download_icelandic())
    pairs = load_pairs(options.train or data / "train")
    tests = {
        Path(path).name: load_pairs(path) for path in options.test or (sorted(data.glob("test*/")) if data else [])
    }
    train, validation = split_pairs(pairs, validation_share=config.validation_share, seed=config.seed)

    errors = ConfusionTable.from_pairs(train, rule=options.rule)
    injector = ErrorInjector(errors, weighting=options.weighting, space_errors=options.space_errors, seed=config.seed)
    clean = [*options.clean, *(data.glob("clean/") if data else [])]
    injected = None
    if clean and config.injected_share != 0:
        text = concatenate_datasets([load_text(source, weighted=True) for source in clean])
        lines = text.map(LineWrapper.from_pairs(train, seed=config.seed), batched=True, with_indices=True)
        injected = lines.map(injector, batched=True, with_indices=True, remove_columns="text")
    elif config.injected_share is None:
        print("There is no clean text to inject errors into, so only the real pairs are used.", file=sys.stderr)

    trainer = PostCorrectionTrainer(
        options.model_name_or_path,
        config,
        train_dataset=train,
        eval_dataset=validation,
        injected_dataset=injected,
        injector=injector if injected is None and config.injected_share else None,
    )
    trainer.train()
    if trainer.is_world_process_zero():
        print(f"validation\n{trainer.validation_scores}")
        fix = pipeline("text2text-generation", model=config.output_dir, device=config.device, precision="auto")
        for name, test in tests.items():
            report(name, test, fix)


def report(name: str, test: Dataset, fix) -> None:
    """Scores the OCR, the model's raw output (as the paper does), and that output after the guard."""
    text = "\n".join(test["ocr"])
    outputs = {
        "OCR": text,
        "raw": fix(text, raw=True)[0]["generated_text"],
        "guarded": fix(text)[0]["generated_text"],
    }
    metrics = {metric: evaluate.load(metric_path(metric)) for metric in ("cer", "wer", "chrf", "bleu")}
    print(f"\n{name}\n{'':16}   CER %   WER %    chrF    BLEU  CER reduction %")
    for variant in ("standard", "paper"):
        scores = {label: {} for label in outputs}
        for label, output in outputs.items():
            for metric in metrics.values():
                scores[label] |= metric.compute(
                    predictions=output.split("\n"), references=test["truth"], variant=variant
                )
            cer, wer, chrf, bleu = scores[label].values()
            reduction = 1 - cer / scores["OCR"]["cer"] if scores["OCR"]["cer"] else 0
            print(f"{variant:9}{label:7}{100 * cer:8.2f}{100 * wer:8.2f}{chrf:8.2f}{bleu:8.2f}{100 * reduction:17.1f}")


if __name__ == "__main__":
    run_recipe(main, Options, output_dir="runs/byt5-icelandic", language="is", num_train_epochs=5)
