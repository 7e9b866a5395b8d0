import json
from pathlib import Path

import pytest
import torch
from transformers import pipeline

from hf_ocrpost import Corrector, InputError, fit_rescorer
from hf_ocrpost.models.causal import CausalScorer
from hf_ocrpost.models.tagger.candidates.choices import Choice
from hf_ocrpost.models.tagger.candidates.rescoring import DEFAULT_WEIGHTS, Rescorer
from hf_ocrpost.text.passages import Passage

SAVED = Path(__file__).parents[3] / "compatibility/saved"
REAL = "HuggingFaceTB/SmolLM2-135M"
TEXT = "the soldier drew his penmion with great diuuiculty\nhe rode his hoise along the rood to the market\n"


@pytest.fixture(scope="module")
def real_rescorer():
    try:
        return Rescorer(CausalScorer.load(REAL, torch.device("cpu")), DEFAULT_WEIGHTS)
    except InputError:
        pytest.skip(f"needs to download {REAL}")


def rescore(rescorer, text, word, readings):
    start = text.index(word)
    choice = Choice(start, start + len(word), readings, [0.6, 0.4])
    return rescorer.rescore(text, [0, len(text)], [choice], [])[0]


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("The groom saddled and bridled the old hoise in the stable.\n", ["house", "horse"]),
        ("The masons and the car-\npenters have built a new hoise in the town.\n", ["horse", "house"]),
    ],
)
def test_a_real_model_overrules_the_ranker_by_the_sense_of_the_sentence(real_rescorer, text, readings):
    assert real_rescorer.scorer.reads_trees
    assert rescore(real_rescorer, text, "hoise", readings).texts == readings[::-1]


def test_it_has_no_say_in_case_and_punctuation(real_rescorer):
    choice = rescore(real_rescorer, "He lives in london ; she does not.\n", "london ;", ["london ;", "London;"])

    assert choice.texts == ["london ;", "London;"] and 0.5 < choice.probabilities[0] <= 0.6


def test_even_a_random_model_writes_nothing_but_candidates(english_model, tiny_causal):
    corrector = Corrector.from_pretrained(english_model, rescorer=tiny_causal, threshold=0)
    *_, choices = corrector.system.proposer.find_choices(
        [Passage.from_lines(TEXT.splitlines())], False, is_thorough=True
    )

    edits = corrector.correct(TEXT).edits

    assert edits
    for edit in edits:
        [choice] = [each for each in choices if each.start <= edit.start and edit.end <= each.end]
        assert any(edit.after in reading for reading in choice.texts)


def test_the_command_the_corrector_and_the_pipeline_agree(cli, english, english_model, tiny_causal):
    expected = Corrector.from_pretrained(english_model, rescorer=tiny_causal).correct(TEXT)

    done = cli("correct", "--model", english_model, "--rescorer", tiny_causal, stdin=TEXT.encode())
    piped = pipeline("text2text-generation", model=english_model, rescorer=str(tiny_causal))(TEXT)

    assert done.stdout.decode() == piped[0]["generated_text"] == expected.text
    assert expected.edits != english.correct(TEXT).edits and "no fitted weight" in done.stderr


def test_a_job_is_done_again_with_a_rescorer(cli, put, english_model, tiny_causal):
    put("in/1.txt", TEXT)
    job = ["correct", "in", "-o", "out", "--model", english_model]
    cli(*job)

    first, second = (cli(*job, "--rescorer", tiny_causal).stderr for _ in range(2))

    assert "earlier run" not in first and "earlier run" in second


def test_fitting_learns_to_ignore_a_useless_rescorer(english_model, english_validation, save_causal, tmp_path, caplog):
    useless = save_causal("llama", intermediate_size=32, initializer_range=1.0)

    weights = fit_rescorer(english_model, useless, eval_dataset=english_validation, output_dir=tmp_path)

    assert weights["language"] < DEFAULT_WEIGHTS["language"] / 3 and "adds little" in caplog.text
    corrected = Corrector.from_pretrained(tmp_path, rescorer=useless).correct(TEXT).text
    assert corrected == Corrector.from_pretrained(english_model).correct(TEXT).text


def test_the_weight_is_fitted_in_training_or_afterwards(
    cli, train_english, english_model, english_validation, tiny_causal
):
    english_validation.to_json("held-out.jsonl")
    fit = ["train", "--model", english_model, "--rescorer", tiny_causal, "-o", "fitted"]

    assert "--validation" in cli(*fit).refusal
    assert "--minutes has no effect" in cli(*fit, "--validation=held-out.jsonl", "--minutes=1").refusal
    assert b"weight is" in cli(*fit, "--validation=held-out.jsonl").stdout

    afterwards, during = (
        json.loads(Path(each, "config.json").read_bytes())["rescorers"]
        for each in ("fitted", train_english(rescorer=str(tiny_causal)))
    )
    assert list(during) == [tiny_causal.name] and afterwards == during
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
