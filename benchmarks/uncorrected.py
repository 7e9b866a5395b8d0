"""What uncorrected ground truth costs a noisy-channel model, and how much of that finding it wins back.

A third of the training lines get their OCR as their truth, in runs of 40. Held-out documents keep their real truth.
"""

import argparse
import random
import tempfile

from hf_ocrpost import Corrector, PostCorrectionConfig, PostCorrectionTrainer, load_pairs, score, split_pairs

RUN_LINES, UNCORRECTED_FRACTION = 40, 1 / 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pairs", help="line pairs, such as the Icelandic train/")
    train, held_out = split_pairs(load_pairs(parser.parse_args().pairs), seed=0)
    rng = random.Random(0)
    runs = {run for run in range(len(train) // RUN_LINES + 1) if rng.random() < UNCORRECTED_FRACTION}
    damaged = train.map(
        lambda pair, row: {"truth": pair["ocr" if row // RUN_LINES in runs else "truth"]}, with_indices=True
    )
    without = train.select([row for row in range(len(train)) if row // RUN_LINES not in runs])

    print(f"{'':36}{'lines':>8}   CER / WER reduction, %")
    for name, pairs, keeps in (
        ("uncorrected lines found, by default", damaged, False),
        ("those lines removed beforehand", without, True),
        ("--keep-uncorrected", damaged, True),
    ):
        with tempfile.TemporaryDirectory() as folder:
            trainer = PostCorrectionTrainer(
                "channel", PostCorrectionConfig(folder, keep_uncorrected=keeps), train_dataset=pairs
            )
            trainer.train()
        predictions = Corrector(trainer.model).correct_dataset(held_out)
        scores = score(predictions=predictions, references=held_out["truth"], ocr=held_out["ocr"], resamples=0)
        lines = len(trainer.train_dataset) + len(trainer.eval_dataset)
        print(f"{name:36}{lines:8,}   {100 * scores.cer_reduction:.1f} / {100 * scores.wer_reduction:.1f}", flush=True)


if __name__ == "__main__":
    main()
