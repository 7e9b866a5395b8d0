import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig, PostCorrectionTrainer, load_pairs
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.locations import packaged_names, peek_config, pretrained_path
from hf_ocrpost.models.tagger.network import TaggerNetwork
from hf_ocrpost.models.tagger.tables import ScoringOptions
from hf_ocrpost.training.tagger.prefilter import fit_prefilter

DEMO = Path(__file__).parents[3] / "recipes/demo"


@pytest.fixture(scope="module")
def tagger():
    return load_model("icelandic")[0].eval()


@pytest.fixture(scope="module")
def network(tagger):
    return tagger.build_network()


@pytest.fixture(scope="module")
def lines():
    return [line for part in ("train", "test") for line in load_pairs(DEMO / part)["ocr"]]


def likely_edits(model, lines, **options):
    scores = model.score_edits(model.alphabet.stream([lines]).ids, map, ScoringOptions(**options))
    rows = scores.log_probabilities > np.log(0.5)
    return set(zip(scores.positions[rows].tolist(), scores.labels[rows].tolist(), strict=True))


@settings(deadline=None)
@given(st.sets(st.integers(0, 59)))
def test_the_states_of_some_positions_are_those_of_the_whole_text(tagger, network, wanted):
    ids = tagger.alphabet.stream([["pessi rnaður kom aftur heim eftir"], ["langa ferð og hann var glaðnr"]]).ids
    features, wanted = network.hash_features(ids), np.array(sorted(wanted), np.int64)

    states = network.encode(ids, features, (), wanted)

    np.testing.assert_allclose(states, network.encode(ids, features, ())[wanted], atol=1e-4)


def test_every_packaged_tagger_has_a_prefilter():
    assert all(peek_config(pretrained_path(name), {})["prefilter"] for name in packaged_names())


def test_the_tagger_skips_most_of_a_text_and_keeps_nearly_all_its_edits(tagger, lines, monkeypatch):
    passed, encode = [], TaggerNetwork.encode

    def count(network, ids, features, factors, wanted=None):
        passed.extend(() if wanted is None else wanted)
        return encode(network, ids, features, factors, wanted)

    monkeypatch.setattr(TaggerNetwork, "encode", count)
    everything = likely_edits(tagger, lines, is_thorough=True)
    assert not passed

    found = likely_edits(tagger, lines)

    assert 0 < len(passed) < 0.2 * sum(map(len, lines))
    assert found <= everything and len(found) > 0.98 * len(everything) > 50


@pytest.mark.slow
def test_a_fine_tuned_tagger_gets_a_prefilter_for_the_characters_that_are_new(tmp_path, tagger):
    pairs = load_pairs(DEMO / "train").map(lambda row: {"ocr": row["ocr"].replace("k", "ӄ", 1)})
    config = PostCorrectionConfig(tmp_path / "model", max_steps=30, eval_strategy="no", learning_rate=3e-3)
    PostCorrectionTrainer("icelandic", config, train_dataset=pairs, eval_dataset=pairs.select(range(60))).train()

    model = load_model(tmp_path / "model")[0]

    assert len(model.config.prefilter["weights"]["characters.weight"]) == len(model.alphabet) > len(tagger.alphabet)
    assert "maður kom heim" in Corrector.from_pretrained(tmp_path / "model").correct("þessi maður ӄom heim í gær").text


def test_no_prefilter_is_fitted_on_too_little_text(tagger, lines):
    assert fit_prefilter(tagger, [lines[:50]], None, seed=0) is None


@pytest.mark.parametrize(
    "damage",
    [
        lambda prefilter: prefilter.pop("threshold"),
        lambda prefilter: prefilter.update(dilations=[1, 2, 4]),
        lambda prefilter: prefilter.update(weights=[]),
        lambda prefilter: prefilter["weights"]["characters.weight"].pop(),
        lambda prefilter: prefilter["weights"].update({"whether.bias": [float("nan")]}),
    ],
)
def test_a_damaged_prefilter_is_named(damage, tmp_path):
    folder = Path(shutil.copytree(pretrained_path("icelandic"), tmp_path / "model"))
    config = json.loads((folder / "config.json").read_bytes())
    damage(config["prefilter"])
    (folder / "config.json").write_text(json.dumps(config), encoding="utf-8")

    with pytest.raises(InputError, match=r"as prefilter in config\.json"):
        Corrector.from_pretrained(folder)
