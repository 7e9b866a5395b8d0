"""Train a corrector for HIPE-OCRepair 2026, score it by cMER, and write its submission files.

Give the files of one language. Each file of --test is scored if it has a ground truth, and gets a submission file.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path

from hf_ocrpost import (
    Corrector,
    InputError,
    PostCorrectionConfig,
    PostCorrectionTrainer,
    load_pairs,
    run_recipe,
    score,
)

TEXT = "transcription_unit"


@dataclass
class Options:
    train: list[str] = field(
        default_factory=list, metadata={"help": "Training files. Without any, --model is used as is."}
    )
    test: list[str] = field(default_factory=list, metadata={"help": "The development or test files to correct."})
    clean: list[str] = field(default_factory=list, metadata={"help": "Error-free text: PATH or PATH:WEIGHT."})
    model: str = field(default="tagger", metadata={"help": "A method, or a model to fine-tune."})
    team: str = field(default="hf-ocrpost", metadata={"help": "The start of the submission files' names."})
    submission_run: int = field(default=1, metadata={"help": "The number at the end of their names."})


def main(options: Options, config: PostCorrectionConfig) -> None:
    if not options.test:
        raise InputError("name the files to correct with --test")
    tests = {Path(path): read_records(Path(path)) for path in options.test}
    if len({path.stem for path in tests}) < len(tests):
        raise InputError("two files of --test have the same name, which their submissions would share")
    model = options.model
    if options.train:
        trainer = PostCorrectionTrainer(model, config, train_dataset=load_pairs(options.train), clean=options.clean)
        trainer.train()
        if not trainer.is_world_process_zero():
            return
        model = config.output_dir
    elif options.clean or not Path(model).exists():
        raise InputError("without --train, give a trained model's folder as --model, and no --clean")
    corrector = Corrector.from_pretrained(model, rescorer=config.rescorer)
    folder = Path(config.output_dir, "submission")
    folder.mkdir(parents=True, exist_ok=True)
    print(f"{'cMER':40}     OCR  corrected  reduction %")
    all_outputs = []
    for path, records in tests.items():
        outputs = [each.text for each in corrector.correct_many(row["ocr_hypothesis"][TEXT] for row in records)]
        rows = (row | {"ocr_postcorrection_output": {TEXT: text}} for row, text in zip(records, outputs, strict=True))
        submission = folder / f"{options.team}_{path.stem}_run{options.submission_run}.jsonl"
        submission.write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows), encoding="utf-8")
        print(f"{path.stem:40}{format_scores(records, outputs)}")
        all_outputs += outputs
    if len(tests) > 1:
        print(f"{'all':40}{format_scores([row for records in tests.values() for row in records], all_outputs)}")
    print(f"The submission files are in {folder}")


def read_records(path: Path) -> list[dict]:
    try:
        records = [json.loads(line) for line in path.read_text(encoding="utf-8-sig").split("\n") if line.strip()]
        if records and all(isinstance(row["ocr_hypothesis"][TEXT], str) for row in records):
            return records
    except (ValueError, LookupError, TypeError):
        pass
    raise InputError(f"{path} is not a file of HIPE-OCRepair: each line must be JSON with ocr_hypothesis.{TEXT}")


def format_scores(records: list[dict], outputs: list[str]) -> str:
    truth = [(row.get("ground_truth") or {}).get(TEXT) for row in records]
    if not all(truth):
        return "  no ground truth"
    ocr = [row["ocr_hypothesis"][TEXT] for row in records]
    cmer = score(predictions=outputs, references=truth, ocr=ocr, cmer=True, resamples=0).cmer
    return f"{cmer.ocr:8.4f}{cmer.corrected:11.4f}{100 * (1 - cmer.corrected / cmer.ocr) if cmer.ocr else 0:13.1f}"


if __name__ == "__main__":
    run_recipe(main, Options, output_dir="runs/hipe2026")
