import json
import pickle
import random
import re
from pathlib import Path

import pytest
from transformers import pipeline

from hf_ocrpost import Corrector, Detector, InputError, fit_rescorer
from hf_ocrpost.text.numbers import find_numbers

SAVED = Path(__file__).parents[2] / "compatibility/saved"
REAL = "HuggingFaceTB/SmolLM2-135M"
TEXT = "the soldier drew his penmion with great diuuiculty\nhe rode his hoise along the rood to the market\n"
NEWS = "Tho vessel strnck npon the rocks in the night, and tbe crew wero saved.\n"


@pytest.fixture(scope="module")
def real_rescorer():
    try:
        return Corrector.from_pretrained("auto", rescorer=REAL)
    except InputError:
        pytest.skip(f"needs to download {REAL}")


@pytest.mark.parametrize(
    ("ocr", "truth"),
    [
        (
            "The report was sent by the Associated Tress on Monday.",
            "The report was sent by the Associated Press on Monday.",
        ),
        (
            "The college awards scholar ships to boys who have no barents.",
            "The college awards scholarships to boys who have no parents.",
        ),
        ("He asked me, and 1 told him that 1 mile was enough.", "He asked me, and I told him that 1 mile was enough."),
        ("Sold in bottles at 2s. 9d., 4s. fid., and 11s. each.", "Sold in bottles at 2s. 9d., 4s. 6d., and 11s. each."),
        (
            "The train was full, and the pas\nsengors had to stand.",
            "The train was full, and the pas-\nsengers had to stand.",
        ),
    ],
)
def test_a_real_model_reads_by_the_sense_of_the_sentence(real_rescorer, ocr, truth):
    assert real_rescorer.correct(NEWS + ocr).text.partition("\n")[2] == truth


@pytest.mark.parametrize(
    "text",
    [
        "Mr. Smyth, late of Burmah, hath shewn the publick a cure for fevers ; and he sells it at 1 shilling.",
        "The War of 1813 ended in 1817, and the week has 8 days. See page 1 of the report.",
        "Wir haben die Thür geöffnet, und er gieng hinein, weil es noth that.",
    ],
)
def test_a_real_model_leaves_names_old_spelling_and_numbers(real_rescorer, text):
    assert real_rescorer.correct(text).text == text


def test_a_real_model_gives_the_detector_its_candidates(real_rescorer):
    text = NEWS + "The report was sent by the Associated Tress on Monday."

    assert {each.text: each.candidates[0].text for each in Detector(real_rescorer).detect(text)}["Tress"] == "Press"


def test_a_model_that_does_not_know_the_language_changes_nothing(tiny_causal):
    alone, helped = (Corrector.from_pretrained("english", rescorer=each) for each in (None, tiny_causal))

    assert helped.correct(NEWS + TEXT).edits == alone.correct(NEWS + TEXT).edits != []


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_even_a_random_model_keeps_the_lines_and_the_numbers_and_adds_no_text(credulous, tiny_causal, seed):
    chance = random.Random(seed)
    words = [*(NEWS + TEXT).split(), "1850,", "£3", "12.5", "life-\nboat", "\n", "\n", " ", "þorn", "x" * 70, "½", "中"]
    text = " ".join(chance.choices(words, k=60)) + "\n" + NEWS * 3
    corrector = Corrector.from_pretrained(credulous, rescorer=tiny_causal, threshold=0)

    written = corrector.correct(text).text

    assert written != Corrector.from_pretrained("english", threshold=0).correct(text).text
    assert written.count("\n") == text.count("\n")
    assert {text[a:b] for a, b in find_numbers(text)} <= {written[a:b] for a, b in find_numbers(written)}
    assert len(re.findall(r"\w", written)) < 1.15 * len(re.findall(r"\w", text))


@pytest.mark.slow
def test_a_text_does_not_depend_on_the_others_in_its_batch(credulous, tiny_causal):
    corrector = Corrector.from_pretrained(credulous, rescorer=tiny_causal)
    texts = [NEWS, "", TEXT, "?", NEWS + TEXT]
    expected = [corrector.correct(text).text for text in texts]

    for other in (corrector, Corrector.from_pretrained(credulous, rescorer=tiny_causal, batch_size=1)):
        assert [each.text for each in pickle.loads(pickle.dumps(other)).correct_many(texts)] == expected


@pytest.mark.slow
def test_the_command_the_corrector_and_the_pipeline_agree(cli, credulous, tiny_causal):
    expected = Corrector.from_pretrained(credulous, rescorer=tiny_causal, threshold=0.05).correct(TEXT).text

    done = cli("correct", "--model", credulous, "--rescorer", tiny_causal, "--threshold=0.05", stdin=TEXT.encode())
    piped = pipeline("text2text-generation", model=str(credulous), rescorer=str(tiny_causal), threshold=0.05)(TEXT)

    assert done.stdout.decode() == piped[0]["generated_text"] == expected
    assert expected != Corrector.from_pretrained(credulous, threshold=0.05).correct(TEXT).text


def test_the_detector_reads_a_text_once(credulous, tiny_causal, monkeypatch):
    detector, calls = Detector.from_pretrained(credulous, rescorer=tiny_causal), []
    monkeypatch.setattr("hf_ocrpost.models.reader.reader.tqdm.update", lambda _, tokens: calls.append(tokens))

    assert detector.detect(TEXT) != Detector.from_pretrained(credulous).detect(TEXT)
    assert len(calls) == 1


@pytest.mark.parametrize("model", ["english", "auto"])
def test_the_precision_is_the_rescorers(tiny_causal, model):
    correctors = (Corrector.from_pretrained(model, rescorer=tiny_causal, precision=each) for each in (None, "bf16"))

    assert [each.precision for each in correctors] == ["fp32", "bf16"]


def test_a_model_with_weights_for_the_first_rescorer_still_loads(tiny_causal, with_rescorer_entry):
    entry = {"ranker": 0.8, "language": 0.35, "length": 2.8}
    old = with_rescorer_entry(SAVED / "two-passes", tiny_causal.name, entry)
    text = "og pað var gott veður í gær, og maðurinn kom heim"

    saved, plain = (Corrector.from_pretrained(each, rescorer=tiny_causal) for each in (old, SAVED / "two-passes"))

    assert saved.correct(text).edits == plain.correct(text).edits != []


def test_a_job_is_done_again_with_a_rescorer(cli, put, english_model, tiny_causal):
    put("in/1.txt", TEXT)
    job = ["correct", "in", "-o", "out", "--model", english_model]
    cli(*job)

    first, second = (cli(*job, "--rescorer", tiny_causal).stderr for _ in range(2))

    assert "earlier run" not in first and "earlier run" in second


def test_fitting_learns_to_ignore_a_useless_rescorer(english_model, english_validation, save_causal, tmp_path, caplog):
    useless = save_causal("llama", intermediate_size=32, initializer_range=1.0)

    weights = fit_rescorer(
        english_model, useless, eval_dataset=english_validation.select(range(40)), output_dir=tmp_path
    )

    assert weights["language"] < 0.03 < weights["ranker"] and "adds little" in caplog.text
    corrected = Corrector.from_pretrained(tmp_path, rescorer=useless).correct(TEXT).text
    assert corrected == Corrector.from_pretrained(english_model).correct(TEXT).text


@pytest.mark.slow
def test_the_weight_is_fitted_in_training_or_afterwards(
    cli, make_trainer, english_pairs, english_validation, tiny_causal
):
    held_out = english_validation.select(range(8))
    held_out.to_json("held-out.jsonl")
    trainer = make_trainer(
        "channel", pairs=english_pairs, options={"eval_dataset": held_out}, rescorer=str(tiny_causal)
    )
    trainer.train()
    fit = ["train", "--model", trainer.args.output_dir, "--rescorer", tiny_causal, "-o", "fitted"]

    assert "--validation" in cli(*fit).refusal
    assert "--minutes has no effect" in cli(*fit, "--validation=held-out.jsonl", "--minutes=1").refusal
    assert b"weight is" in cli(*fit, "--validation=held-out.jsonl").stdout

    afterwards, during = (
        json.loads(Path(each, "config.json").read_bytes())["rescorers"] for each in ("fitted", trainer.args.output_dir)
    )
    assert list(during) == [f"{tiny_causal.name}@2"] and afterwards == during
    assert "already a model" in cli(*fit, "--validation=held-out.jsonl").refusal


@pytest.mark.parametrize(("name", "message"), [("tagger", "--second-pass"), ("rules", "only for a tagger")])
def test_a_model_without_a_second_pass_refuses_it(tiny_causal, name, message):
    with pytest.raises(InputError, match=message):
        Corrector.from_pretrained(SAVED / name, rescorer=tiny_causal)


def test_a_wrong_rescorer_is_refused_before_training(make_trainer, tiny_bart):
    with pytest.raises(InputError, match="not a causal language model"):
        make_trainer("channel", rescorer=str(tiny_bart))


def test_a_wrong_rescorer_gets_one_line(cli, english_model):
    assert "not a causal" in cli("correct", "--model", english_model, "--rescorer", english_model).refusal
