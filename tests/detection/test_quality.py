import json
import math
import pickle
import random
import shutil
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from datasets import Dataset

from hf_ocrpost import Corrector, InputError, QualityEstimator, fit_quality, score
from hf_ocrpost.detection.error_rate import default_network

DEMO = Path(__file__).parents[2] / "recipes/demo/test"
OCR, TRUTH = ((DEMO / side / "page-14.txt").read_text("utf-8") for side in ("ocr", "gt"))
ENGLISH = (
    "The vessel struck upon the rocks shortly after midnight, and the crew were saved by the lifeboat,\n"
    "which had put out from the harbour in the face of a heavy sea. The cargo is believed to be lost.\n"
)
MISREAD = ENGLISH.replace("the", "tbe").replace("u", "n")
ESTONIAN = "Tere päevast, see on eestikeelne tekst, mida ükski nendest mudelitest ei oska üldse lugeda.\n" * 3


@pytest.fixture(scope="module")
def estimator():
    return QualityEstimator()


def cmer(ocr, truth):
    return score(predictions=[ocr], references=[truth], cmer=True, resamples=0).cmer.corrected


@pytest.mark.parametrize(("ocr", "truth", "language"), [(OCR, TRUTH, "is"), (MISREAD, ENGLISH, "en")], ids=["is", "en"])
def test_the_estimate_is_near_the_real_rate(estimator, ocr, truth, language):
    noisy, correct = estimator.estimate_many([ocr, truth])

    assert (noisy.language, noisy.characters) == (language, len(ocr))
    assert 0.5 < noisy.estimated_cer / cmer(ocr, truth) < 2
    assert correct.estimated_cer < 0.003


@pytest.mark.parametrize("text", ["", " \n", "1824 - 17", "the", ESTONIAN, ESTONIAN * 3 + ENGLISH])
def test_text_that_no_model_can_judge_has_no_estimate(estimator, text):
    found = estimator.estimate(text)

    assert (found.language, found.characters, found.estimated_cer) == (None, len(text), None)


def test_each_language_of_a_text_counts_by_its_length(estimator):
    mixed, english, icelandic = estimator.estimate_many([MISREAD + TRUTH, MISREAD, TRUTH])

    assert mixed.language == "is"
    assert mixed.estimated_cer == pytest.approx(
        (english.estimated_cer * len(MISREAD) + icelandic.estimated_cer * len(TRUTH)) / len(MISREAD + TRUTH), rel=0.05
    )


def test_neither_the_batch_nor_how_a_text_was_saved_changes_its_estimate(estimator):
    forms = [OCR, OCR.replace("\n", "\r\n"), unicodedata.normalize("NFD", OCR), OCR + "\n\n"]

    *together, _ = estimator.estimate_many([*forms, MISREAD])

    assert {each.estimated_cer for each in together} == {estimator.estimate(OCR).estimated_cer}


@pytest.mark.parametrize("batched", [True, False])
def test_a_data_set_is_filtered_on_it(estimator, batched):
    pages = Dataset.from_dict({"text": [None, ESTONIAN, MISREAD, ENGLISH], "language": list("abcd")})

    pages = pages.map(pickle.loads(pickle.dumps(estimator)), batched=batched, batch_size=1)

    assert [math.isnan(rate) for rate in pages["estimated_cer"]] == [True, True, False, False]
    assert pages.filter(lambda row: row["estimated_cer"] < 0.01)["language"][:] == ["d"]


def test_a_batch_of_arrays_keeps_its_columns():
    batch = {"id": np.arange(2), "page": np.array([OCR, TRUTH], object)}

    found = QualityEstimator("icelandic", column="page")(batch)

    assert list(found) == ["id", "page", "estimated_cer"] and found["estimated_cer"][0] > found["estimated_cer"][1]


def test_mistakes_are_named(estimator):
    for call, message in (
        (lambda: estimator.estimate(None), "found NoneType"),
        (lambda: estimator.estimate_many("text"), "found one"),
        (lambda: estimator({"page": ["a"]}), "column ocr or text"),
        (lambda: QualityEstimator(Corrector.from_pretrained("auto"), device="cpu"), "device is for loading"),
        (lambda: fit_quality("icelandic", eval_dataset=Dataset.from_dict({"ocr": [OCR], "truth": [TRUTH]})), "found 1"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_training_fits_an_estimate_and_an_older_model_gets_the_default(fitted_channel, make_pairs, tmp_path):
    pairs = make_pairs(60, seed=9)
    ocr, truth = "\n".join(pairs["ocr"]), "\n".join(pairs["truth"])
    older = shutil.copytree(fitted_channel, tmp_path / "older")
    config = json.loads((older / "config.json").read_bytes())
    fitted = config["ocrpost"].pop("quality")
    (older / "config.json").write_text(json.dumps(config))

    own, default = (QualityEstimator(each).estimate(ocr).estimated_cer for each in (fitted_channel, older))

    assert fitted["features"] == default_network()["features"] and own != default
    assert own == pytest.approx(cmer(ocr, truth), rel=0.3) and default == pytest.approx(cmer(ocr, truth), rel=1)


def test_a_family_with_no_vocabulary_has_an_estimate(make_trainer, make_pairs):
    trainer, pairs = make_trainer("rules"), make_pairs(60, seed=9)
    trainer.train()

    noisy, correct = QualityEstimator(trainer.args.output_dir).estimate_many(
        "\n".join(pairs[s]) for s in ("ocr", "truth")
    )

    assert noisy.estimated_cer > 10 * correct.estimated_cer


@pytest.mark.parametrize("seed", range(5))
def test_any_text_gets_a_fraction_or_nothing(estimator, seed):
    chance, signs = random.Random(seed), "\n\n\f\t  --¬*<>|0ſ字\u0301"
    text = "".join(chance.choice(signs) if chance.random() < seed / 20 else each for each in ENGLISH + OCR[:300])

    rate = estimator.estimate(text).estimated_cer

    assert rate is None or 0 <= rate <= 1
