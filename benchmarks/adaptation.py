"""What a packaged model gains by adapting to a collection: to its OCR alone, or to lines that a person has checked.

By default the ground truth is used only for scoring. With --checked, a simulated person corrects and checks lines of
other documents in the real `ReviewSession`, and the model is fine-tuned on the `review-pairs.jsonl` that it writes.

python benchmarks/adaptation.py english hipe/overproof-combined_dev_en.jsonl
python benchmarks/adaptation.py english hipe/overproof-combined_dev_en.jsonl \\
    --checked hipe/overproof-combined_train_en.jsonl
"""

import argparse
import random
import sys
import tempfile
from collections.abc import Iterable, Iterator
from itertools import count
from pathlib import Path

from hf_ocrpost import Corrector, JobOptions
from hf_ocrpost.cli import main as run_command
from hf_ocrpost.review.collection import open_collection
from hf_ocrpost.review.session import ReviewSession
from hf_ocrpost.text.passages import split_pair_windows

sys.path.append(str(Path(__file__).parents[1] / "recipes"))
from open_data.scoring import Texts, measure_gain, measure_harm, read_texts

LINE_LENGTH = 55


def write_pages(texts: Iterable[str], folder: Path) -> Path:
    folder.mkdir()
    for number, text in enumerate(texts):
        (folder / f"{number:05}.txt").write_text(text, encoding="utf-8")
    return folder


def choose_documents(texts: Texts, lines: int, seed: int) -> Iterator[list[tuple[str, str]]]:
    """Random ones, as so many lines in all. A text that has lost its line breaks is cut as a column would be."""
    for ocr, truth in random.Random(seed).sample(list(zip(*texts, strict=True)), len(texts.ocr)):
        sides = ocr.split("\n"), truth.replace("¬\n", "-\n").split("\n")
        is_aligned = len(sides[0]) == len(sides[1]) > 1
        pairs = zip(*sides, strict=True) if is_aligned else split_pair_windows(*map(" ".join, sides), LINE_LENGTH)
        if not (document := [pair for pair in pairs if all(map(str.strip, pair))][:lines]):
            return
        lines -= len(document)
        yield document


def check_lines(model: str, documents: list[list[tuple[str, str]]], folder: Path) -> Path:
    """Returns the file of pairs."""
    pages = write_pages(("".join(f"{ocr}\n" for ocr, _ in document) for document in documents), folder / "pages")
    truths = [truth for document in documents for _, truth in document]
    with open_collection([pages], folder / "reviewed", model, JobOptions()) as collection:
        session, numbers = ReviewSession(collection), count()
        while truths:
            lines = session.page(next(numbers))["lines"]
            session.retype([(line["id"], line["version"], truths.pop(0)) for line in lines], check=True, sure=True)
        session.write_outputs()
    return folder / "reviewed" / "review-pairs.jsonl"


def report(label: str, model: str | Path, collections: list[Path]) -> None:
    corrector = Corrector.from_pretrained(model)
    for path in collections:
        texts = read_texts(path)
        removed, changed = measure_gain(corrector, texts), measure_harm(corrector, texts.truth)
        print(f"{path.name:40}{label:22}errors removed: {removed:.1%}; truth changed: {changed:.3%}", flush=True)


def train(data: list[str | Path], model: str, folder: Path) -> Path:
    if status := run_command(["train", *map(str, data), "--model", model, "-o", str(folder / "model")]):
        sys.exit(status)
    return folder / "model"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("collections", nargs="+", type=Path, help="JSON Lines of OCR with its ground truth")
    parser.add_argument("--checked", type=Path, help="the same, of other documents, whose lines are checked")
    parser.add_argument("--lines", type=int, nargs="+", default=[200, 1000], help="how many are checked")
    parser.add_argument("--seed", type=int, default=1, help="chooses the documents that are checked")
    args = parser.parse_args()

    report("packaged", args.model, args.collections)
    for lines in args.lines if args.checked else ():
        with tempfile.TemporaryDirectory() as name:
            documents = list(choose_documents(read_texts(args.checked), lines, args.seed))
            pairs = check_lines(args.model, documents, Path(name))
            report(f"{lines:,} checked lines", train([pairs], args.model, Path(name)), args.collections)
    for path in () if args.checked else args.collections:
        with tempfile.TemporaryDirectory() as name:
            pages = write_pages(read_texts(path).ocr, Path(name, "pages"))
            report("adapted", train(["--unlabelled", pages], args.model, Path(name)), [path])


if __name__ == "__main__":
    main()
