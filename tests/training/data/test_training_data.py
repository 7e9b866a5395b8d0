import random
from collections import Counter

import numpy as np
import pytest
from datasets import Dataset, concatenate_datasets

from hf_ocrpost import ConfusionTable, load_pairs
from hf_ocrpost.correction.system import GuardedEdits
from hf_ocrpost.models.calibration import Calibrator, Features
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.training.calibration.edits import calibrate_edits
from hf_ocrpost.training.calibration.samples import CalibrationSample, make_samples
from hf_ocrpost.training.data.corpus import read_corpora
from hf_ocrpost.training.data.pairs import WINDOW, Pair, are_unrelated, to_documents
from hf_ocrpost.training.data.training_data import PASSAGE_LINES, TrainingData, default_injectors

FEATURES = Features(("log_odds", "hint"), np.array([[4.0, 0], [4.0, 1]]))


@pytest.fixture
def make_training_data(make_pairs):
    documents = to_documents(make_pairs(200))
    return lambda clean=(): TrainingData(
        documents, read_corpora(clean, None), injector=None, unrelated_lines=None, seed=0
    )


def test_real_only_shows_every_pair_once_an_epoch(make_training_data):
    training_data = make_training_data()

    seen = [pair for number in range(200 // PASSAGE_LINES) for pair in training_data.passage(number, 0)]

    assert Counter(seen) == Counter(training_data.pairs)


def test_injected_passages_follow_their_fraction_and_the_source_weights(make_training_data):
    light, heavy = (Dataset.from_dict({"text": [f"{word} þar " * 20] * 1000}) for word in ("alfa", "beta"))
    training_data = make_training_data([light, (heavy, 3)])

    passages = [training_data.passage(number, 0.75) for number in range(800)]

    sources = Counter(word for passage in passages for word in ("alfa", "beta") if word in passage[1].truth)
    assert sources.total() == pytest.approx(600, abs=30) and sources["beta"] / sources["alfa"] == pytest.approx(3, 0.25)
    assert {len(passage) for passage in passages} == {PASSAGE_LINES}
    assert any("alfa par" in pair.ocr for passage in passages for pair in passage)


def test_the_summary_counts_clean_text_unless_there_are_only_injected_pairs(make_pairs):
    documents, clean = to_documents(make_pairs(20)), read_corpora(Dataset.from_dict({"text": ["það var"]}), None)

    def summarize(corpora, injected):
        options = {"injector": None, "unrelated_lines": None, "seed": 0, "injected_pairs": injected}
        return TrainingData(documents, corpora, **options).summarize([]).partition("to validate on: 0; ")[2]

    assert summarize([], []) == "characters of clean text: 0"
    assert summarize([], [Pair("pað", "það")]) == "lines with injected errors: 1"
    assert summarize(clean, [Pair("pað", "það")]) == "characters of clean text: 7; lines with injected errors: 1"


def test_pages_and_paragraphs_in_a_row_become_short_lines():
    rows = {"ocr": ["pað var\n\npessi", "pað " * 100], "truth": ["það var\n\nþessi", "það " * 100]}

    [pairs] = to_documents(Dataset.from_dict(rows))

    assert pairs[:2] == [Pair("pað var", "það var"), Pair("pessi", "þessi")]
    assert all(len(ocr) <= WINDOW and ocr.replace("p", "þ") == truth for ocr, truth, _ in pairs)


@pytest.mark.parametrize(
    ("path", "expected"), [("icelandic/train", False), ("finnish/dev.jsonl", True), ("swedish/dev.jsonl", True)]
)
def test_notices_lines_that_were_sampled_at_random(shared_data, path, expected):
    assert are_unrelated(to_documents(load_pairs(shared_data / path))) is expected


def test_a_spelling_that_a_corrector_once_modernized_is_not_injected():
    truth = ["jeg er hjer með þjer"] * 50 + ["hér"]
    table = ConfusionTable.from_pairs({"ocr": ["jeg er hjer með pjer"] * 50 + ["hjer"], "truth": truth})

    noisy = [
        line
        for injector in default_injectors(table, truth, seed=0)
        for line in injector.corrupt(["ég er hér með þér"] * 200, range(200))
    ]

    assert ("je", "é") in {(row.ocr, row.truth) for row in table}
    assert any("pér" in line for line in noisy) and not any("je" in line for line in noisy)


def test_calibration_sees_nearly_clean_text_other_errors_and_clean_text(make_pairs):
    samples = make_samples(to_documents(make_pairs(30)), seed=0)

    real, nearly, other, clean = (sum(ocr != truth for ocr, truth, _ in sample.pairs) for sample in samples[:4])

    assert real > nearly > clean == 0 and other > 0
    assert not set(samples[2].pairs) <= set(samples[0].pairs) | set(samples[3].pairs)


def test_calibration_sees_unfamiliar_text_both_correct_and_damaged(make_pairs):
    pairs = make_pairs(1000)
    known = set(" ".join(pairs["truth"]).split())

    respelled = [each for each in make_samples(to_documents(pairs), seed=0) if each.is_respelled]

    assert {each.lines == [pair.truth for pair in each.pairs] for each in respelled} == {True, False}
    assert {word for each in respelled for pair in each.pairs for word in pair.truth.split()} - known


def calibrate(precisions, *, edits=2000, default_prior=None):
    """Calibrates edits that all have high log-odds, and a second feature that predicts how often they are right."""
    rng, pairs, found = random.Random(0), [], GuardedEdits(feature_names=FEATURES.names)
    for line in range(edits):
        hint = line % 2
        pairs.append(Pair("pað", "það" if rng.random() < precisions[hint] else "pað"))
        found.lines.append(line)
        found.edits.append(Edit(0, 1, "p", "þ"))
        found.features.append(np.array([4.0, hint]))
    return calibrate_edits(Settings(), [CalibrationSample(pairs, 0, is_real=True)], [found], None, default_prior)


def test_confidences_become_the_rates_at_which_edits_are_right():
    settings = calibrate([0.3, 0.9])

    confidences = Calibrator(settings.calibration)(FEATURES)

    assert confidences == pytest.approx([0.3, 0.9], abs=0.04)
    assert settings.beats_input and confidences[0] < settings.threshold < confidences[1]


def test_edits_that_are_mostly_wrong_do_not_beat_the_input():
    assert calibrate([0.2, 0.3]).beats_input is False


def test_a_few_edits_neither_lower_the_threshold_nor_undo_the_default_prior():
    default_prior = calibrate([0.3, 0.9]).calibration

    settings = calibrate([1, 1], edits=4, default_prior=default_prior)

    assert settings.threshold >= 0.6
    assert np.diff(Calibrator(settings.calibration)(FEATURES)) > 0.05


def test_a_prior_learns_to_use_a_feature_that_it_lacks():
    prior = calibrate([0.6, 0.6]).calibration
    narrow = {name: prior[name][:1] for name in ("features", "mean", "spread")}
    narrow["hidden"] = [network[:1] for network in prior["hidden"]]

    settings = calibrate([0.3, 0.9], edits=1900, default_prior=prior | narrow)

    assert Calibrator(settings.calibration)(FEATURES) == pytest.approx([0.3, 0.9], abs=0.06)


def test_a_repeat_of_the_validation_text_is_counted_only_after_calibration(make_trainer, make_pairs):
    held_out = make_pairs(30, words="einhver allt önnur orð standa hérna núna aðeins", seed=1)
    pairs = concatenate_datasets(
        [make_pairs(), held_out.remove_columns("document").add_column("document", ["copy"] * 30)]
    )
    trainer = make_trainer("channel", pairs=pairs, options={"eval_dataset": held_out})

    def knows_its_words():
        return trainer.model.lattice.word_counts.min_counts_in_texts(["einhver"])[0] > 0

    assert not knows_its_words()
    trainer.train()
    assert knows_its_words()
