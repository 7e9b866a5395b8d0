"""How many errors a simulated reviewer removes in the review's order, against reading the corrected text in order.

The simulated reviewer knows the ground truth, and makes only the marked place right. The real `ReviewSession` hands out
the places and writes the outputs, which are then scored. Lines that are far from their ground truth are mostly
misaligned: they cost a decision like any other, but are left as they are, and their errors are not counted.
"""

import argparse
import re
import tempfile
from collections import defaultdict
from pathlib import Path

from rapidfuzz.distance import Levenshtein

from hf_ocrpost import JobOptions, load_pairs, split_pairs
from hf_ocrpost.review.collection import open_collection
from hf_ocrpost.review.session import ReviewSession
from hf_ocrpost.text.edits import are_far_apart, compute_edits

# As in recipes/tagger_icelandic.py.
VALIDATION_SHARE, SEED = 0.2, 42


def true_text(line, start, end, truth):
    """What `line[start:end]` should be. A wrong space at its edge is outside it, and stays."""
    text, position = "", start
    for edit in compute_edits(line, truth):
        if start <= edit.start and edit.end <= end:
            text, position = text + line[position : edit.start] + edit.after, edit.end
    return (text + line[position:end]).strip()


def count_errors(line, truth):
    return Levenshtein.distance(line.split(), truth.split()), Levenshtein.distance(line.strip(), truth.strip())


def total_errors(lines, truths):
    counts = [count_errors(line, truth) for line, truth in zip(lines, truths, strict=True) if truth is not None]
    return [sum(each) for each in zip(*counts, strict=True)]


def reading_order(lines, truths, words):
    """Errors removed from the first `words` words, and from as many on average. This reader misses no error at all."""
    left, first = words, [0, 0]
    for line, truth in zip(lines, truths, strict=True):
        if left > 0 and truth is not None and (size := len(line.split())):
            first = [
                so_far + each * min(left / size, 1)
                for so_far, each in zip(first, count_errors(line, truth), strict=True)
            ]
        left -= len(line.split())
    return first, [errors * words / (words - left) for errors in total_errors(lines, truths)]


def review(session, truths, decisions, *, like_cases):
    """Gives the actions, and how many places needed only one key."""
    actions, one_key = [], 0
    while len(actions) < decisions and (place := session.next_place("simulated")):
        line, text = place["line"], place["text"]
        if (truth := truths[place["file"]][line["number"] - 1]) is not None:
            earlier = [word["gap"] + word["text"] for word in line["words"] if word["start"] < place["start"]]
            start = len("".join(earlier) + line["words"][len(earlier)]["gap"])
            text = true_text(line["text"], start, start + len(text), truth)
        one_key += text in (place["ocr"], place["text"], *(each for each, _ in place["candidates"]))
        # A short word may stand for anything, so a careful person decides its cases one by one.
        is_safe = like_cases and truth is not None and len(re.findall(r"\w", place["ocr"])) > 3
        saved = session.decide(line["id"], line["version"], place["start"], place["end"], text, like_cases=is_safe)
        actions.append(saved["entries"])
    return actions, one_key


def measure(name, pairs, model, decisions, folder):
    ocr, truths = defaultdict(list), defaultdict(list)
    numbers = {document: f"{number}.txt" for number, document in enumerate(dict.fromkeys(pairs["document"]))}
    for row in pairs.to_list():
        ocr[numbers[row["document"]]].append(row["ocr"])
        truths[numbers[row["document"]]].append(None if are_far_apart(row["ocr"], row["truth"]) else row["truth"])
    (folder / "pages").mkdir(parents=True)
    for file, lines in ocr.items():
        (folder / "pages" / file).write_text("".join(f"{line}\n" for line in lines), "utf-8")
    every_truth = [truth for own in truths.values() for truth in own]

    def written():
        return [line for file in ocr for line in (folder / "out" / file).read_text("utf-8").split("\n")[:-1]]

    with open_collection([folder / "pages"], folder / "out", model, JobOptions()) as collection:
        session, corrected = ReviewSession(collection), written()
        before, (first, average) = (
            total_errors(corrected, every_truth),
            reading_order(corrected, every_truth, decisions),
        )
        words, places = sum(len(line.split()) for line in corrected), session.progress()["places"]
        print(f"{name}: {words:,} words, {places:,} doubtful places. Errors, in words and in characters:")
        print(f"  left by correct: {before[0]:,} and {before[1]:,}")
        print(f"  in {decisions} words of reading order, on average: {average[0]:.1f} and {average[1]:.1f}")
        print(f"  in the first {decisions} words: {first[0]:.1f} and {first[1]:.1f}")
        for label, like_cases in (("one place each", False), ("with like cases", True)):
            actions, one_key = review(session, truths, decisions, like_cases=like_cases)
            session.write_outputs()
            removed = [old - new for old, new in zip(before, total_errors(written(), every_truth), strict=True)]
            gains = " and ".join(f"{n} ({n / usual:.1f} times)" for n, usual in zip(removed, average, strict=True))
            print(f"  removed by {len(actions)} simulated decisions, {label}: {gains}")
            print(f"    decisions that needed no typing: {one_key / len(actions):.0%}")
            session.take_back([entry for action in actions for entry in action])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the Icelandic folder with train/ and the test sets")
    parser.add_argument("--sets", nargs="+", default=["validation"], help="validation, test-old or test-modern")
    parser.add_argument("--model", default="icelandic")
    parser.add_argument("--decisions", type=int, default=500)
    args = parser.parse_args()

    for name in args.sets:
        if name == "validation":
            pairs = split_pairs(load_pairs(args.data / "train"), validation_share=VALIDATION_SHARE, seed=SEED)[1]
        else:
            pairs = load_pairs(args.data / name)
        with tempfile.TemporaryDirectory() as folder:
            measure(name, pairs, args.model, args.decisions, Path(folder))


if __name__ == "__main__":
    main()
