import json
import random
import time

import pytest

from hf_ocrpost import PredictionGuard
from hf_ocrpost.predictions.answers import read_answer

GUARD = PredictionGuard()
OCR = (
    'Tbe committee met on Mouday at the "Café", and heard a re-\nport on the harbonr. The old pier conld not be saved.'
)
RIGHT = OCR.replace("Tbe", "The").replace("Moud", "Mond").replace("onr", "our").replace("conld", "could")
TEXT = RIGHT.replace("-\n", "")
DRAFT = TEXT.replace("could", "would").replace("Monday", "Sunday")
PAIRS = list(zip(OCR.split("\n"), RIGHT.split("\n"), strict=True))
SHAPES = [
    f"<think>\n{OCR}\nPerhaps: {DRAFT}\n</think>\n\n{TEXT}",
    f"First try: {DRAFT}\nNo.\n</think>\n{TEXT}",
    f"[THINK]{DRAFT}[/THINK]{TEXT}</s>",
    f"<|channel|>analysis<|message|>{DRAFT}<|end|><|start|>assistant<|channel|>final<|message|>{TEXT}<|return|>",
    f"analysis{DRAFT}assistantfinal{TEXT}",
    f"Thinking...\n{DRAFT}\n...done thinking.\n\n{TEXT}",
    "".join(f"<think>{old}</think>{new}\n" for old, new in PAIRS),
    json.dumps(RIGHT),
    json.dumps({"corrected_text": RIGHT}),
    json.dumps({"text": OCR, "corrected": RIGHT, "reasoning": DRAFT, "confidence": 0.9}, indent=2),
    json.dumps({"original_text": OCR, "text": RIGHT, "corrections": [{"from": "Tbe", "to": "The"}]}),
    json.dumps({"lines": RIGHT.split("\n")}),
    json.dumps([{"ocr": old, "fixed": new} for old, new in PAIRS]),
    "\n".join(json.dumps({"input": old, "output": new}) for old, new in PAIRS),
    json.dumps({"text": RIGHT}).replace("\\n", "\n"),
    json.dumps({"text": RIGHT})[:-2],
    f"<think>{DRAFT}</think>\n```json\n{json.dumps({'text': RIGHT})}\n```",
    json.dumps({"id": "1", "choices": [{"message": {"role": "assistant", "content": f"<think>No</think>{RIGHT}"}}]}),
    f"Original: {OCR}\nCorrected: {RIGHT}",
    f"**Original text:**\n\n> {OCR}\n\n**Corrected text:**\n\n> {TEXT}",
    f"### Original OCR\n{DRAFT}\n\n### Corrected version\n{TEXT}",
    "".join(f"Original: {old}\nCorrected: {new}\n\n" for old, new in PAIRS),
    "| Original | Corrected |\n|---|---|\n" + "".join(f"| {old} | {new} |\n" for old, new in PAIRS),
    "# " + TEXT.replace("Monday", "***Monday***").replace("harbour", "~~harbonr~~ _harbour_").replace(". ", ".\n\n- "),
    TEXT.replace("could", "`could`").replace(". ", "\\.\n\n---\n1. "),
]


@pytest.mark.parametrize("answer", SHAPES)
def test_the_text_is_found_in_an_answer_of_any_shape(answer, caplog):
    assert read_answer(answer) == TEXT
    assert GUARD.correct(OCR, answer).text == RIGHT and not caplog.messages


@pytest.mark.parametrize(
    "text", ['["sic"] and so it was said by all of them', "Original: sin\nand its wages", "2 * 3 * 4"]
)
def test_text_that_only_resembles_such_a_shape_is_kept(text):
    assert read_answer(text) == " ".join(text.split())


@pytest.mark.parametrize("answer", [f"Alkuperäinen: {OCR}\nKorjattu: {TEXT}", f"{TEXT}\n\nIt was:\n{OCR}"])
def test_a_copy_of_the_ocr_is_passed_over_under_any_heading(answer):
    assert GUARD.correct(OCR, answer).text == RIGHT


def test_the_labels_of_a_list_stay_where_the_answer_has_markdowns():
    ocr = "He gives up (a) tbe right to cut timber, and promises (1) to mend tbe fences and (2) to pay the poor rate."
    answer = "He gives up\n\n- the right to cut timber, and promises\n\n1. to mend the fences\n2. to pay the poor rate."

    assert GUARD.correct(ocr, answer).text == ocr.replace("tbe", "the")


@pytest.mark.parametrize(
    "answer", ["", f"<think>{DRAFT}", "I cannot help with that.", TEXT[:30], "A pier was discussed."]
)
def test_an_answer_that_lacks_most_of_the_text_gets_a_notice(answer, caplog):
    corrected = GUARD.correct_lines([OCR, OCR, OCR], [TEXT, answer, TEXT])

    assert corrected[::2] == [RIGHT, RIGHT] and "conld" in corrected[1]
    [notice] = caplog.messages
    assert "lines 3-4 has less than half" in notice


def test_an_answer_that_rewrites_the_text_gets_a_notice(caplog):
    ocr = "The large house stood near the road, and the man said that he began to like it in June of that year."
    answer = "The big home stood near the street, and the person said that he started to like it in May of that year."

    assert GUARD.correct(ocr, answer).edits == []
    [notice] = caplog.messages
    assert "rewrites the text: 6 of its 6 changes" in notice


@pytest.mark.parametrize("count", [9, 1500])
@pytest.mark.parametrize("preamble", ["", "Here is the corrected text, with every error of the OCR put right:\n"])
def test_lines_that_repeat_are_all_corrected(count, preamble):
    right = "".join(f"Lot {'ABC'[row % 3]}: the house stands on the right bank of the river.\n" for row in range(count))

    assert GUARD.correct(right.replace("the", "tbe").replace("ght", "gbt"), preamble + right).text == right


@pytest.mark.slow
def test_copies_of_a_long_text_take_time_in_proportion():
    chance = random.Random(0)
    words = TEXT.replace('"', "").split()
    right = "".join(" ".join([*chance.choices(words, k=8), "with the men\n"]) for _ in range(600))

    def measure(copies):
        start = time.process_time()
        assert GUARD.correct(right.replace("with", "witb") * copies, right * copies).text == right * copies
        return time.process_time() - start

    assert min(measure(1), measure(1)) * 40 > measure(10)


@pytest.mark.parametrize(
    "piece", ['{"a":', '["', '\n{"a": "b"', "<think>", "**a ", "_a ", "|a", "|corrected|\n", "- ", "~~a"]
)
def test_a_loop_of_syntax_is_read_quickly(piece):
    start = time.process_time()

    assert isinstance(read_answer(piece * 20_000), str) and time.process_time() - start < 2
