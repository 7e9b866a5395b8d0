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
from tagger_open_data import read_texts, score_on


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("collections", nargs="+", type=Path, help="JSON Lines of OCR with its ground truth")
    args = parser.parse_args()
    for path in args.collections:
        with tempfile.TemporaryDirectory() as pages, tempfile.TemporaryDirectory() as adapted:
            for number, text in enumerate(read_texts(path)[0]):
                Path(pages, f"{number}.txt").write_text(text, encoding="utf-8")
            if status := run_command(["train", "--unlabelled", pages, "--model", args.model, "-o", adapted]):
                sys.exit(status)
            for name, model in (("packaged", args.model), ("adapted", adapted)):
                scores = score_on(Corrector.from_pretrained(model), path, is_plain=False)
                removed, changed = scores["reduction"], scores["changed"]
                print(f"{path.name:40}{name:10}errors removed: {removed:.1%}; truth changed: {changed:.3%}", flush=True)


if __name__ == "__main__":
    main()
