"""Characters a second: a corrector beside symspellpy and `generate` on ByT5-base's shape, each on one core.

python benchmarks/speed.py --train ground-truth/ --test test-pages/ [--model icelandic ...]
"""

import argparse
import re
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

import torch
from symspellpy import SymSpell, Verbosity
from transformers import ByT5Tokenizer, T5Config, T5ForConditionalGeneration

from hf_ocrpost import Corrector, load_pairs

WORD = re.compile(r"[^\W\d_]+")
BYT5_BASE = {"d_model": 1536, "d_ff": 3968, "d_kv": 64, "num_heads": 12, "num_layers": 18, "num_decoder_layers": 6}
BYT5_BATCH = 32
ROUNDS = 3


def best_rate(correct: Callable[[str], object], text: str) -> float:
    correct(text[:2000])
    seconds = []
    for _ in range(ROUNDS):
        start = time.perf_counter()
        correct(text)
        seconds.append(time.perf_counter() - start)
    return len(text) / min(seconds)


def symspell_for(truth: str) -> Callable[[str], str]:
    """The fastest way to use it: the top suggestion for each word, with its default distance of 2."""
    speller = SymSpell()
    for word, count in Counter(WORD.findall(truth.lower())).items():
        speller.create_dictionary_entry(word, count)

    def best(word: re.Match[str]) -> str:
        return speller.lookup(word[0], Verbosity.TOP, include_unknown=True, transfer_casing=True)[0].term

    return partial(WORD.sub, best)


def byt5_rate(lines: list[str]) -> float:
    """Random weights, made to write as many bytes as they read. The lines are of similar length, to avoid padding."""
    config = T5Config(vocab_size=384, feed_forward_proj="gated-gelu", decoder_start_token_id=0, **BYT5_BASE)
    model = T5ForConditionalGeneration(config).eval()
    batch = sorted(lines, key=lambda line: len(line.encode()))[len(lines) // 2 :][:BYT5_BATCH]
    inputs = ByT5Tokenizer()(batch, padding=True, return_tensors="pt")
    length = inputs["input_ids"].shape[1]
    start = time.perf_counter()
    model.generate(**inputs, min_new_tokens=length, max_new_tokens=length)
    return sum(map(len, batch)) / (time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", required=True, help="pairs whose truth is symspellpy's dictionary")
    parser.add_argument("--test", required=True, nargs="+", help="pairs whose OCR is corrected")
    parser.add_argument("--model", nargs="+", default=["icelandic"])
    args = parser.parse_args()

    torch.set_num_threads(1)
    lines = [line for path in args.test for line in load_pairs(path)["ocr"]]
    text = "\n".join(lines)
    rates = {model: best_rate(Corrector.from_pretrained(model).correct, text) for model in args.model}
    symspell = rates["symspellpy"] = best_rate(symspell_for("\n".join(load_pairs(args.train)["truth"])), text)
    byt5 = rates["ByT5-base's shape"] = byt5_rate(lines)

    print(f"{len(text):,} characters, one core")
    print(f"{'':24}{'characters/s':>14}{'x ByT5':>10}{'x symspellpy':>14}")
    for name, rate in rates.items():
        print(f"{name:24}{rate:14,.0f}{rate / byt5:10,.0f}{rate / symspell:14.2f}")


if __name__ == "__main__":
    main()
