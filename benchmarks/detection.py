"""How well `detect` finds the wrong words of real OCR, and those that `correct` leaves in it.

No detector was fitted on these texts. The channel is trained on the other half of its collection's documents.
A word that differs from the truth only by a convention of transcription is not scored.

python benchmarks/detection.py --data DATA [--models english channel] [--half choosing]
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from datasets import Dataset

from hf_ocrpost import Corrector, Detector, PostCorrectionConfig, PostCorrectionTrainer, load_pairs
from hf_ocrpost.detection.evaluation import score_detection
from hf_ocrpost.metrics.word_scores import DetectionScores
from hf_ocrpost.models.packaged import list_packaged
from hf_ocrpost.text.conventions import find_conventions

sys.path.append(str(Path(__file__).parents[1] / "recipes"))
from open_data.scoring import HALVED_FOLDER, HALVES, read_texts

CHANNEL, CHANNEL_PAIRS, CHANNEL_TEXT = "channel", "dutch-europeana.jsonl", "dutch/clean"
TEST_SETS = {
    "english": ["hipe/overproof-combined_dev_en.jsonl"],
    "icelandic": ["icelandic/test-old", "icelandic/test-modern"],
}


def read_pairs(path: Path, half: str) -> Dataset:
    if path.is_dir():
        return load_pairs(path)
    texts = read_texts(path, half)
    return Dataset.from_dict(texts._asdict() | {"document": list(map(str, range(len(texts.ocr))))})


def list_collections(data: Path, model: str, half: str) -> Iterator[Path]:
    if half == "reported":
        yield from (data / name for name in TEST_SETS.get(model, ()))
    yield from sorted((data / HALVED_FOLDER).glob(CHANNEL_PAIRS if model == CHANNEL else f"{Path(model).name}-*.jsonl"))


def train_channel(data: Path, half: str) -> Corrector:
    pairs = read_pairs(data / HALVED_FOLDER / CHANNEL_PAIRS, HALVES[1 - HALVES.index(half)])
    with tempfile.TemporaryDirectory() as folder:
        config = PostCorrectionConfig(folder)
        PostCorrectionTrainer(CHANNEL, config, train_dataset=pairs, clean=data / CHANNEL_TEXT).train()
        return Corrector.from_pretrained(folder)


def describe(scores: DetectionScores) -> str:
    return f"{scores.precision or 0:7.1%} /{scores.recall or 0:6.1%}"


def report(name: str, corrector: Corrector, pairs: Dataset) -> None:
    detector, ignored = Detector(corrector), find_conventions(pairs["ocr"][:], pairs["truth"][:])
    corrected = Dataset.from_dict(pairs[:] | {"ocr": corrector.correct_dataset(pairs)})
    before, after = (score_detection(detector, each, ignored=ignored) for each in (pairs, corrected))
    left = (after.true_positives + after.false_negatives) / sum(len(text.split()) for text in corrected["ocr"])
    print(f"{name:45}{describe(before):18}{describe(after):18}{left:7.1%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder with other-ocr/, hipe/ and icelandic/")
    parser.add_argument("--models", nargs="+", default=[*(each.name for each in list_packaged()), CHANNEL])
    parser.add_argument("--half", choices=HALVES, default="reported", help="which documents of other-ocr/ to score")
    args = parser.parse_args()

    print(f"{'Precision / recall':47}{'on the OCR':18}{'after correct':18}words left wrong")
    for model in args.models:
        corrector = train_channel(args.data, args.half) if model == CHANNEL else Corrector.from_pretrained(model)
        for path in list_collections(args.data, model, args.half):
            if len(pairs := read_pairs(path, args.half)):
                report(f"{Path(model).name}: {path.stem}", corrector, pairs)


if __name__ == "__main__":
    main()
