"""How much correct text the packaged models change, and how many errors of real OCR they remove.

python benchmarks/harm_and_gain.py --data CORPORA
"""

import argparse
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

from hf_ocrpost import Corrector, load_pairs, score

sys.path.append(str(Path(__file__).parents[1] / "recipes"))
from open_data.scoring import HALVED_FOLDER, HALVES, TEST_FILE, join_last_books, measure_gain, measure_harm, read_texts
from open_data.texts import SETTINGS, read_source

LANGUAGES = tuple(SETTINGS["models"])
# The sources of clean text whose held-out stretches are scored, by their first file.
HELD_OUT = {
    "clean-wider/oanc.txt.gz": "held-out modern English (OANC)",
    "clean-wider/ecco-tcp.txt.gz": "held-out English of the 1700s (ECCO)",
    "clean-wider/roman18-old-spelling.txt.gz": "held-out French of the 1700s",
}


def list_correct_texts(data: Path, half: str) -> Iterator[tuple[str, str, list[str]]]:
    """Yields a model, and the name and the texts of a set."""
    for model in LANGUAGES:
        for about in SETTINGS["models"][model]["clean"]:
            if name := HELD_OUT.get(about["files"][0]):
                source = read_source(data / model, about)
                yield model, name, list(map("\n".join, source.validation if half == "choosing" else source.test))
            elif "last_blocks" in about:
                yield model, "held-out books", join_last_books(read_source(data / model, about), half)
    yield (
        "finnish",
        "novels by Aho and Canth",
        [path.read_text(encoding="utf-8") for path in sorted(data.glob("finnish/clean/*_*.txt"))],
    )
    pages = sorted((data / "english/vision-model").glob("*.md"))[HALVES.index(half) :: 2]
    yield "english", "english/vision-model", [page.read_text(encoding="utf-8") for page in pages]
    for model, name in (("icelandic", "faroese"), ("german", "low-german")):
        yield model, name, [(data / f"near-languages/{name}.txt").read_text(encoding="utf-8")]
    for model in ("english", "french", "german"):
        yield model, f"the truth of {model}-impact", read_texts(data / f"other-ocr/{model}-impact.jsonl", half).truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--data", type=Path, required=True, help="the folder that has english/, other-ocr/ and the rest"
    )
    parser.add_argument("--half", choices=HALVES, default="reported", help="choosing also leaves out the test sets")
    parser.add_argument(
        "--models", type=Path, default="", help="a folder of models to use in place of the packaged ones"
    )
    args = parser.parse_args()
    logging.getLogger("hf_ocrpost").setLevel(logging.ERROR)
    correctors = {name: Corrector.from_pretrained(str(args.models / name)) for name in (*LANGUAGES, "icelandic")}

    print(f"{'Harm':52}changed, %")
    for model, name, texts in list_correct_texts(args.data, args.half):
        print(f"{model:10}{name:42}{100 * measure_harm(correctors[model], texts):10.3f}", flush=True)

    print(f"\n{'Gain':52}removed, %  truth changed, %")
    gains = []
    for model in LANGUAGES:
        for test in SETTINGS["models"][model]["tests"]:
            path = args.data / test["file"]
            texts = read_texts(path, args.half)
            gain = measure_gain(correctors[model], texts, is_plain="plain" in test)
            harm = measure_harm(correctors[model], texts.truth)
            print(f"{model:10}{path.name.partition('.json')[0]:42}{100 * gain:10.1f}{100 * harm:18.3f}", flush=True)
            gains += [gain] * (path.parent.name != HALVED_FOLDER and path.name != TEST_FILE)
    print(f"{'':10}{f'the mean of the {len(gains)} used whole for choosing':42}{100 * mean(gains):10.1f}")
    for folder in sorted(args.data.glob("icelandic/test-*")) if args.half == "reported" else ():
        pairs, corrector = load_pairs(folder), correctors["icelandic"]
        gain = score(predictions=corrector.correct_lines(pairs["ocr"]), references=pairs["truth"], ocr=pairs["ocr"])
        harm = measure_harm(corrector, ["\n".join(pairs["truth"])])
        print(f"{'icelandic':10}{folder.name:42}{100 * gain.cer_reduction:10.1f}{100 * harm:18.3f}", flush=True)


if __name__ == "__main__":
    main()
