"""Characters a second: a corrector beside symspellpy and `generate` on ByT5-base's shape, in CPU time.

python benchmarks/speed.py --train ground-truth/ --test test-pages/ [--model icelandic ...] [--no-byt5]
"""

import argparse
import re
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial

import torch
from symspellpy import SymSpell, Verbosity
from transformers import ByT5Tokenizer, T5Config, T5ForConditionalGeneration

from hf_ocrpost import Corrector, load_pairs

WORD = re.compile(r"[^\W\d_]+")
BYT5_BASE = {"d_model": 1536, "d_ff": 3968, "d_kv": 64, "num_heads": 12, "num_layers": 18, "num_decoder_layers": 6}
BYT5, BYT5_BATCH = "ByT5-base's shape", 32
ROUNDS = 5


def best_rates(correctors: Mapping[str, Callable[[str], object]], text: str) -> dict[str, float]:
    """They take turns, so that a busy spell of the machine slows them alike."""
    rates = dict.fromkeys(correctors, 0.0)
    for correct in correctors.values():
        correct(text[:2000])
    for _ in range(ROUNDS):
        for name, correct in correctors.items():
            start = time.process_time()
            correct(text)
            rates[name] = max(rates[name], len(text) / (time.process_time() - start))
    return rates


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
    start = time.process_time()
    model.generate(**inputs, min_new_tokens=length, max_new_tokens=length)
    return sum(map(len, batch)) / (time.process_time() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train", required=True, help="pairs whose truth is symspellpy's dictionary")
    parser.add_argument("--test", required=True, nargs="+", help="pairs whose OCR is corrected")
    parser.add_argument("--model", nargs="+", default=["icelandic"])
    parser.add_argument("--no-byt5", action="store_true", help="leave out ByT5, which takes most of the time")
    args = parser.parse_args()

    torch.set_num_threads(1)
    lines = [line for path in args.test for line in load_pairs(path)["ocr"]]
    text = "\n".join(lines)
    correctors = {model: Corrector.from_pretrained(model).correct for model in args.model}
    rates = best_rates(correctors | {"symspellpy": symspell_for("\n".join(load_pairs(args.train)["truth"]))}, text)
    if not args.no_byt5:
        rates[BYT5] = byt5_rate(lines)

    print(f"{len(text):,} characters, one core")
    print(f"{'':24}{'characters/s':>14}{'x symspellpy':>14}" + f"{'x ByT5':>10}" * (BYT5 in rates))
    for name, rate in rates.items():
        over_byt5 = f"{rate / rates[BYT5]:10,.0f}" if BYT5 in rates else ""
        print(f"{name:24}{rate:14,.0f}{rate / rates['symspellpy']:14.2f}{over_byt5}")


if __name__ == "__main__":
    main()
