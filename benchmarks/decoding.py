"""Input-guided decoding, fewer bits and a screen, against length-sorted fp32 `generate` in the same run.

python benchmarks/decoding.py --model runs/char --test test-pages/ ... [--screen icelandic] [--lines N]

With OMP_NUM_THREADS=1 the clock is the process's CPU time, which other programs disturb less.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from rapidfuzz.distance import Levenshtein
from transformers import ByT5Tokenizer, LogitsProcessorList, T5Config, T5ForConditionalGeneration

from hf_ocrpost import Corrector, load_pairs
from hf_ocrpost.models.generative.precision import choose_precision, convert_precision, has_int8
from hf_ocrpost.models.generative.seq2seq.decoder import GuidedSearch, describe_decoder
from hf_ocrpost.models.generative.tokens import decode, encode, encoder_inputs, pad_rows
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.passages import split_windows

BATCH_SIZES = (32, 64, 128, 256)
SINGLE_LINES = 60
PRECISION_LINES = 500
BYT5_SMALL = {"d_model": 1472, "d_ff": 3584, "d_kv": 64, "num_heads": 6, "num_layers": 12, "num_decoder_layers": 4}
BYT5_LINES = {1: 2, 16: 16}

Rows = list[list[int]]
clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = clock()
    result = work()
    return clock() - start, result


def report(name: str, characters: int, seconds: float, baseline: float, note: str = "") -> None:
    """`baseline` is the characters a second of `generate`."""
    rate = characters / seconds
    print(f"  {name:42}{rate:9,.0f} characters/s{rate / baseline:7.2f} x  {note}", flush=True)


def verdict(value: float, bar: float) -> str:
    return f"bar {bar}: {'met' if value >= bar else 'MISSED'}"


def generated(model: Any, inputs: dict, limit: int, forced: Rows | None) -> Rows:
    processors = LogitsProcessorList()
    if forced:
        table = pad_rows(forced, 0)
        processors.append(lambda written, scores: scores.scatter(1, table[:, written.shape[1] - 1, None], 1e4))
    rows = model.generate(**inputs, max_length=limit + 1, logits_processor=processors)[:, 1:].tolist()
    end = model.config.eos_token_id
    return [row[: row.index(end) + 1] if end in row else row for row in rows]


def guided(model: Any, inputs: dict, limit: int, forced: Rows | None) -> Rows:
    states, config = model.get_encoder()(**inputs).last_hidden_state, model.generation_config
    ends = {"start": config.decoder_start_token_id, "end": config.eos_token_id}
    search = GuidedSearch(describe_decoder(model), states, inputs["attention_mask"], limit=limit, **ends)
    if forced:
        computed = search._decoder.logits

        def logits(rows: list[int], starts: list[int], tokens: Rows, *, update_cache: bool) -> torch.Tensor:
            scores = computed(rows, starts, tokens, update_cache=update_cache)
            for index, (row, start) in enumerate(zip(rows, starts, strict=True)):
                wanted = forced[row][start : start + scores.shape[1]]
                scores[index, range(len(wanted)), wanted] = 1e4
            return scores

        search._decoder.logits = logits
    return search.outputs(inputs["input_ids"].tolist())


@torch.inference_mode()
def decode_lines(
    search: Callable[..., Rows], model: Any, tokenizer: Any, lines: list[str], size: int, truth: list[str] | None = None
) -> list[str]:
    """In order of length. With `truth`, the model does all its work but is made to choose the truth's tokens."""
    rows = encode(tokenizer, lines)
    order = sorted(range(len(rows)), key=lambda index: len(rows[index]))
    outputs = []
    for start in range(0, len(order), size):
        batch = order[start : start + size]
        inputs = encoder_inputs(tokenizer, [rows[index] for index in batch])
        forced = encode(tokenizer, [truth[index] for index in batch]) if truth else None
        limits = [len(rows[index]) * 5 // 4 + 12 for index in batch]
        # Where an endless output is cut off must not depend on the other lines of its batch.
        written = search(model, inputs, max(limits), forced)
        outputs += decode(tokenizer, [row[:limit] for row, limit in zip(written, limits, strict=True)])
    return outputs


def compare_searches(model: Any, tokenizer: Any, lines: list[str]) -> float:
    """Gives the characters a second of `generate` at its best."""

    def run(search: Callable[..., Rows], lines: list[str], size: int) -> tuple[float, list[str]]:
        return timed(partial(decode_lines, search, model, tokenizer, lines, size))

    def compare(lines: list[str], sizes: tuple[int, int], bar: float) -> float:
        (slow, expected), (fast, found) = run(generated, lines, sizes[0]), run(guided, lines, sizes[1])
        characters, same = sum(map(len, lines)), sum(a == b for a, b in zip(expected, found, strict=True))
        report(f"generate, batches of {sizes[0]}", characters, slow, characters / slow)
        note = f"{verdict(slow / fast, bar)}; the same output in {same:,} of {len(lines):,} lines"
        report(f"guided, batches of {sizes[1]}", characters, fast, characters / slow, note)
        return characters / slow

    for search in (generated, guided):
        run(search, lines[:2], 2)
    print("One line at a time")
    compare(lines[:: max(len(lines) // SINGLE_LINES, 1)], (1, 1), 4)
    # Neighbours in order of length, which need as little padding as they will among all lines.
    sample = sorted(lines, key=len)[len(lines) * 2 // 5 :][: max(BATCH_SIZES)]
    best = [min(BATCH_SIZES, key=lambda size: run(search, sample, size)[0]) for search in (generated, guided)]
    print(f"All lines, each search at the best of the batch sizes {BATCH_SIZES}")
    return compare(lines, (best[0], best[1]), 1.5)


def corrected(corrector: Corrector, pairs: dict[str, list[str]]) -> tuple[float, list[str], float]:
    """Seconds, lines and CER reduction."""
    corrector.correct_lines(pairs["ocr"][:20])
    seconds, lines = timed(lambda: corrector.correct_lines(pairs["ocr"], documents=pairs["document"]))
    before, after = (
        sum(Levenshtein.distance(line.strip(), truth.strip()) for line, truth in zip(side, pairs["truth"], strict=True))
        for side in (pairs["ocr"], lines)
    )
    return seconds, lines, 1 - after / before


def compare_correctors(make: Callable[..., Corrector], screen: dict, pairs: dict[str, list[str]], base: float) -> None:
    print("The whole corrector, which also weighs and guards each edit, against that bare `generate`")
    characters = sum(len(line.strip()) for line in pairs["ocr"])
    seconds, _, whole = corrected(make(precision="fp32"), pairs)
    report("guided", characters, seconds, base, f"CER reduction {whole:.1%}")
    cascade = make(precision="auto", **screen)
    seconds, _, kept = corrected(cascade, pairs)
    note = f"{verdict(characters / seconds / base, 4)}; CER reduction {kept:.1%}"
    note += f", {kept / whole:.3f} of the unscreened ({verdict(kept / whole, 0.95)})"
    report(f"guided, auto ({cascade.precision}) and screened", characters, seconds, base, note)


def compare_precisions(make: Callable[..., Corrector], precisions: list[str], pairs: dict, base: float) -> None:
    pairs = {name: column[:: max(len(column) // PRECISION_LINES, 1)] for name, column in pairs.items()}
    print(f"Precisions, on {len(pairs['ocr']):,} lines")
    results = {name: corrected(make(precision=name), pairs) for name in precisions}
    for name, (seconds, lines, reduction) in results.items():
        differing = sum(a != b for a, b in zip(lines, results["fp32"][1], strict=True))
        note = f"CER reduction {reduction:.1%}; {differing} lines differ from fp32's"
        report(f"guided, {name}", sum(len(line.strip()) for line in pairs["ocr"]), seconds, base, note)


def compare_byt5(pairs: dict[str, list[str]]) -> None:
    """The passes depend on the output alone, so these are the speeds of a model that corrects everything."""
    print("ByT5-small's shape, with random weights, made to write the truth")
    config = T5Config(vocab_size=384, feed_forward_proj="gated-gelu", decoder_start_token_id=0, **BYT5_SMALL)
    model, tokenizer = T5ForConditionalGeneration(config).eval(), ByT5Tokenizer()
    precision = choose_precision(model, "auto")
    models = {"fp32": model, precision: convert_precision(model, precision)}
    by_length = sorted(zip(pairs["ocr"], pairs["truth"], strict=True), key=lambda pair: len(pair[0].encode()))
    for size, count in BYT5_LINES.items():
        lines, truth = map(list, zip(*by_length[len(by_length) // 2 :][:count], strict=True))
        characters, wrong = sum(map(len, lines)), sum(a != b for a, b in zip(lines, truth, strict=True))
        seconds, expected = timed(partial(decode_lines, generated, model, tokenizer, lines, size, truth))
        base = characters / seconds
        report(f"generate, batches of {size}", characters, seconds, base, f"errors in {wrong} of {count} lines")
        for name, each in models.items():
            seconds, found = timed(partial(decode_lines, guided, each, tokenizer, lines, size, truth))
            assert found == expected
            report(f"guided, {name}, batches of {size}", characters, seconds, base)
    with torch.inference_mode():
        seconds, _ = timed(lambda: model.encoder(**encoder_inputs(tokenizer, encode(tokenizer, lines))))
    report("the fp32 encoder alone", characters, seconds, base, "the most that fp32 decoding could reach")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", required=True, help="a trained encoder-decoder")
    parser.add_argument("--test", required=True, nargs="+", help="pairs whose OCR is corrected")
    parser.add_argument("--screen", default="icelandic")
    parser.add_argument("--screen-threshold", type=float)
    parser.add_argument("--lines", type=int, help="at most this many of each set of pairs")
    parser.add_argument("--skip-byt5", action="store_true")
    args = parser.parse_args()

    sets = {path: load_pairs(path)[: args.lines] for path in args.test}
    pairs = {name: [cell for each in sets.values() for cell in each[name]] for name in ("ocr", "truth")}
    pairs["document"] = [f"{path}/{name}" for path, each in sets.items() for name in each["document"]]
    model, tokenizer = load_model(args.model)
    window = Settings.from_config(model.config).window
    lines = [line[start:end] for line in pairs["ocr"] for start, end in split_windows(line, window)]
    print(f"{len(pairs['ocr']):,} lines, {sum(map(len, lines)):,} characters, {torch.get_num_threads()} threads")

    base = compare_searches(model.float().eval(), tokenizer, lines)
    make = partial(Corrector, model, tokenizer)
    compare_correctors(make, {"screen": args.screen, "screen_threshold": args.screen_threshold}, pairs, base)
    compare_precisions(make, ["fp32", "bf16", *["int8"] * has_int8(model.device)], pairs, base)
    if not args.skip_byt5:
        compare_byt5(pairs)


if __name__ == "__main__":
    main()
