"""What a packaged model gains by adapting to a collection's OCR. The ground truth is used only for scoring.

python benchmarks/adaptation.py english hipe/overproof-combined_dev_en.jsonl
"""

import argparse
import sys
import tempfile
from pathlib import Path

from hf_ocrpost import Corrector
from hf_ocrpost.cli import main as run_command

sys.path.append(str(Path(__file__).parents[1] / "recipes"))
from open_data.scoring import measure_gain, measure_harm, read_texts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("collections", nargs="+", type=Path, help="JSON Lines of OCR with its ground truth")
    args = parser.parse_args()
    for path in args.collections:
        texts = read_texts(path)
        with tempfile.TemporaryDirectory() as pages, tempfile.TemporaryDirectory() as adapted:
            for number, text in enumerate(texts.ocr):
                Path(pages, f"{number}.txt").write_text(text, encoding="utf-8")
            if status := run_command(["train", "--unlabelled", pages, "--model", args.model, "-o", adapted]):
                sys.exit(status)
            for name, model in (("packaged", args.model), ("adapted", adapted)):
                corrector = Corrector.from_pretrained(model)
                removed, changed = measure_gain(corrector, texts), measure_harm(corrector, texts.truth)
                print(f"{path.name:40}{name:10}errors removed: {removed:.1%}; truth changed: {changed:.3%}", flush=True)


if __name__ == "__main__":
    main()
