import socket
from dataclasses import asdict

import evaluate
import pytest
import sacrebleu

from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.evaluate_modules import METRIC_NAMES, metric_path
from hf_ocrpost.metrics.evaluate_modules.wer import Wer
from hf_ocrpost.metrics.scores import score

LINES = {
    "predictions": ["pessi maður kom heim í gær", "", "og fór"],
    "references": ["þessi maður kom heim í gær", "", "og fór"],
}


@pytest.fixture(autouse=True)
def offline_with_an_empty_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *address, **_: pytest.fail(f"looked up {address}"))
    monkeypatch.setattr(evaluate.config, "HF_METRICS_CACHE", tmp_path)


@pytest.mark.parametrize("variant", ["standard", "paper"])
def test_modules_loaded_by_path_give_what_score_gives(variant):
    combined = evaluate.combine([evaluate.load(metric_path(name)) for name in METRIC_NAMES])

    assert combined.compute(**LINES, variant=variant) == pytest.approx(
        asdict(score(**LINES, variant=variant).corrected)
    )


def test_a_module_made_from_its_class_pools_batches():
    metric = Wer()
    metric.add_batch(**LINES)
    metric.add(prediction="tvö orð", reference="tvö örð")

    assert metric.compute() == {"wer": 2 / 10}


def test_an_unknown_name_lists_the_metrics():
    with pytest.raises(InputError, match="cer, wer, chrf, bleu"):
        metric_path("rouge")


@pytest.mark.parametrize("name", METRIC_NAMES)
def test_references_may_be_nested_in_any_row(name):
    metric, (first, *others) = evaluate.load(metric_path(name)), LINES["references"]

    for references in ([[first], *([line] for line in others)], [first, *([line] for line in others)]):
        assert metric.compute(predictions=LINES["predictions"], references=references) == metric.compute(**LINES)


def test_several_references_are_scored_as_by_sacrebleu():
    predictions, references = ["a b c d e", "f g h i"], [["a b c d x", "y b c d e"], ["f g h i", "f g"]]
    streams = list(map(list, zip(*references, strict=True)))

    for name, expected in (("bleu", sacrebleu.corpus_bleu), ("chrf", sacrebleu.corpus_chrf)):
        found = evaluate.load(metric_path(name)).compute(predictions=predictions, references=references)
        assert found == {name: expected(predictions, streams).score}
    with pytest.raises(InputError, match="only one reference per line"):
        evaluate.load(metric_path("cer")).compute(predictions=predictions, references=references)
