import json
import random
import textwrap
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost import InputError, PredictionGuard, calibrate_predictions, score
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.text.lines import split_lines

OCR = """Tbe committee met on Mouday at the
town hall, and heard a report on the con-
dition of the harbour. Several mem-
bers spoke agaiust the proposal, which
would cost £250 a year. The chairman
replied that nothing had yet been decided,
and the meeting was adjourued."""
RIGHT = OCR.replace("Tbe", "The").replace("Mouday", "Monday").replace("aiust", "ainst").replace("urued", "urned")
PARAGRAPH = RIGHT.replace("-\n", "").replace("\n", " ")
GUARD = PredictionGuard()


@pytest.mark.parametrize(
    "output",
    [
        RIGHT,
        RIGHT.replace("\n", "\r\n"),
        PARAGRAPH,
        "\n".join(textwrap.wrap(PARAGRAPH, 23)),
        f"Sure! Here is the corrected text:\n\n{PARAGRAPH}\n\nLet me know if you need anything else.",
        f"```text\n{PARAGRAPH}\n```",
        f'"{PARAGRAPH}"',
        PARAGRAPH.replace("Monday", "**Monday**"),
        f"{PARAGRAPH}\n{PARAGRAPH}",
        PARAGRAPH + " and the meeting was adjourned." * 200,
        PARAGRAPH.replace("against", "against, as was their invariable custom on such occasions,"),
        PARAGRAPH.replace(" The chairman replied that nothing had yet been decided,", ""),
        PARAGRAPH.replace("£250", "£350"),
    ],
)
def test_only_the_corrections_reach_the_lines_of_the_ocr(output):
    assert GUARD.correct(OCR, output).text.replace("against,", "against") == RIGHT


def test_what_the_output_never_reached_stays_as_it_was():
    corrected = GUARD.correct(OCR, PARAGRAPH[: PARAGRAPH.index("Several")]).text

    assert corrected.splitlines() == RIGHT.splitlines()[:3] + OCR.splitlines()[3:]


@pytest.mark.parametrize("output", ["", "I am sorry, but I cannot help with that request."])
def test_an_output_of_something_else_changes_nothing(output):
    assert GUARD.correct(OCR, output).edits == GUARD.correct(OCR[:48], output).edits == []


def test_a_misread_hyphen_is_restored_where_the_system_joins_the_word():
    assert GUARD.correct(OCR.replace("con-", "con»"), PARAGRAPH).text == RIGHT


def test_the_typography_is_kept_and_corrections_are_written_in_it():
    ocr = "„Die Geſellſchaft iſt uͤber die Maßen groß“, fagte der Mann ſehr leiſe"
    modern = '"Die Gesellschaft ist über die Massen gross", sagte der Mann sehr leise'

    assert GUARD.correct(ocr, modern).text == ocr.replace("fagte", "ſagte")


def test_a_spelling_that_the_text_always_has_is_not_modernized():
    ocr = "They shew the way, and shew it well. Tbe guides shew us the road to tbe town and tbe sea."

    corrected = GUARD.correct(ocr, ocr.replace("shew", "show").replace("be ", "he ")).text

    assert corrected == ocr.replace("be ", "he ")


def test_a_system_that_often_invents_loses_the_large_changes_that_a_careful_one_keeps():
    ocr, careful = [OCR] * 40 + ["the witness was xqzzJv for the defence"], [PARAGRAPH] * 40
    inventive = [PARAGRAPH.replace("which", "which, and so on,")] * 40
    restored = "the witness was called for the defence"

    assert GUARD.correct_lines(ocr, [*careful, restored]) == [*[RIGHT] * 40, restored]
    assert GUARD.correct_lines(ocr, [*inventive, restored]) == [*[RIGHT] * 40, ocr[-1]]


def test_garbage_is_removed_around_a_word_that_has_a_digit():
    ocr, truth = [OCR] * 40, [PARAGRAPH] * 40
    right = "AT the West London Police-court, on Saturday, a butcher appeared"

    corrected = GUARD.correct_lines([*ocr, f"t Am Ch. W.PI. T-nndnn PA1;_ n ; {right}"], [*truth, right])

    assert corrected[-1] == f"PA1;_ {right}"


def test_each_part_of_a_long_document_finds_its_place():
    rng = random.Random(1)
    truth = [" ".join("".join(rng.choices("acdefghilm", k=5)) for _ in range(8)) for _ in range(2500)]
    ocr = "\n".join(line[:13] + "}" + line[14:] for line in truth)

    assert GUARD.correct(ocr, " ".join(truth)).text == "\n".join(truth)


TEXTS = st.text("abeé -\n.1,ſ\t", max_size=80)


@given(TEXTS, TEXTS, st.integers(0, 80))
def test_any_output_leaves_the_lines_and_their_margins(text, noise, cut):
    ocr = "a plain opening " + text
    correction = PredictionGuard(threshold=0).correct(ocr, ocr[:cut] + noise + ocr[cut + len(noise) // 2 :])

    def shape(text):
        return [(bool(line.strip()), line[: len(line) - len(line.lstrip())], end) for line, end in split_lines(text)]

    assert apply_edits(ocr, correction.edits) == correction.text and shape(correction.text) == shape(ocr)


@given(TEXTS)
def test_an_unchanged_output_makes_no_edit(text):
    assert PredictionGuard(threshold=0).correct("a plain opening " + text, "a plain opening " + text).edits == []


def test_a_second_opinion_lowers_the_confidence_of_a_change_that_the_model_would_not_make():
    output = PARAGRAPH.replace("heard", "beard")

    alone, checked = (PredictionGuard(model, threshold=0).correct(OCR, output).edits for model in (None, "english"))

    assert [edit.after for edit in alone] == [edit.after for edit in checked] == list("hnbnn")
    assert checked[2].confidence < alone[2].confidence and PredictionGuard("english").correct(OCR, output).text == RIGHT


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GUARD.correct_lines(["a", "b"], ["a"]), "a prediction and any document for each of 2"),
        (lambda: GUARD.correct_lines("a", ["a"]), "several strings"),
        (lambda: GUARD.correct("a", None), "only text"),
        (lambda: PredictionGuard(threshold=2), "threshold"),
        (lambda: PredictionGuard(device="cpu"), "only for a model"),
    ],
)
def test_wrong_arguments_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def capitalizing(pairs):
    """A system that corrects every error, but also has a bad habit that looks harmless."""
    return [" ".join(word.title() if len(word) == 3 else word for word in line.split()) for line in pairs["truth"]]


@pytest.mark.slow
@pytest.mark.parametrize("with_model", [False, True])
def test_a_calibration_learns_a_systems_bad_habit(make_pairs, tiny_channel, tmp_path, with_model):
    pairs, unseen = make_pairs(400), make_pairs(60, seed=5)

    scores = calibrate_predictions(
        pairs, capitalizing(pairs), output_dir=tmp_path, model=tiny_channel if with_model else None
    )
    corrected = PredictionGuard(tmp_path).correct_lines(unseen["ocr"], capitalizing(unseen))

    assert scores["calibrated"].cer_reduction > 0.7 and (with_model or scores["default"].cer_reduction < 0.3)
    assert score(predictions=corrected, references=unseen["truth"], ocr=unseen["ocr"]).cer_reduction > 0.7
    assert (tmp_path / "model.safetensors").exists() == with_model


def test_too_few_edits_cannot_be_calibrated_on(make_pairs, tmp_path):
    pairs = make_pairs(200)

    with pytest.raises(InputError, match="0 usable edits"):
        calibrate_predictions(pairs, pairs["ocr"][:], output_dir=tmp_path)


def test_a_calibration_from_a_later_release_is_refused(tmp_path):
    config = {"model_type": "ocrpost-predictions", "predictions": {"format_version": 99}}
    Path(tmp_path, "config.json").write_text(json.dumps(config))

    with pytest.raises(InputError, match="found version 99; upgrade"):
        PredictionGuard(tmp_path)


def test_a_terminals_colour_codes_and_control_characters_are_not_text():
    coloured = "\x1b[1;32m" + PARAGRAPH.replace("harbour.", "harbour.\x00").replace("year.", "year.\x1b[0m\x07")

    assert PredictionGuard().correct(OCR, coloured).text == RIGHT
