from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from transformers import pipeline

from hf_ocrpost import Corrector, InputError, load_lexicon
from hf_ocrpost.baselines.rules.model import Arc, Transducer, count_rules, enumerate_paths
from hf_ocrpost.lexicon.lexicon import lexicon_from_json, lexicon_to_json
from hf_ocrpost.models.loading import load_model


def apply_rules(token, pairs, *, threshold=2, lexicon=None):
    return Transducer(count_rules(pairs, {}), threshold, lexicon).best_path(token).text


@pytest.fixture(scope="module")
def trainer(make_trainer):
    trainer = make_trainer("rules", options={"lexicon": load_lexicon(["þessi maður"], variants="w=v")})
    trainer.train()
    return trainer


def test_a_rule_applies_only_in_its_context():
    pairs = [("pað", "það")] * 3 + [("upp", "upp")] * 3
    assert [apply_rules(token, pairs) for token in ("pað", "paðan", "upp", "xyz")] == ["það", "þaðan", "upp", "xyz"]


def test_a_context_below_the_threshold_backs_off_to_a_narrower_one():
    pairs = [("pað", "það")] * 3 + [("upp", "upp")] * 3
    assert [apply_rules("pað", pairs, threshold=threshold) for threshold in (3, 4)] == ["það", "pað"]


@pytest.mark.parametrize(("ocr", "truth"), [("rnaður", "maður"), (",,Já", "„Já"), ("aður", "maður"), ("og", "og,")])
def test_rules_merge_and_insert_characters_and_correct_punctuation(ocr, truth):
    assert apply_rules(ocr, [(f"x {ocr} y", f"x {truth} y")] * 3) == truth


def test_a_lexicon_chooses_among_the_paths():
    pairs = [("fana", "sana")] * 2 + [("fana", "kana")] * 5
    lexicons = [None, load_lexicon(["sana"]), load_lexicon(["fana"]), load_lexicon(["muu"])]
    assert [apply_rules("fana,", pairs, lexicon=each) for each in lexicons] == ["kana,", "sana,", "fana,", "kana,"]


@given(st.lists(st.tuples(*[st.text("ab ,", min_size=1, max_size=8)] * 2), max_size=20), st.text("ab,", min_size=1))
def test_a_token_stays_one_token(pairs, token):
    assert len(apply_rules(token, pairs, threshold=1).split(" ")) == 1 and apply_rules(token, pairs, threshold=1)


@given(st.lists(st.lists(st.integers(0, 2), min_size=1, max_size=3).map(sorted), max_size=3))
def test_paths_are_enumerated_once_each_and_best_first(weights):
    choices = [[Arc(weight, str(index), 0, 0, 0) for index, weight in enumerate(each)] for each in weights]
    found = list(enumerate_paths(choices))
    totals = [sum(arc.weight for arc in path) for path in found]
    assert totals == sorted(totals) and sorted(map(tuple, found)) == sorted(product(*choices))


def test_it_is_calibrated_and_loads_in_a_pipeline_with_its_lexicon(trainer):
    assert trainer.validation_scores.cer_reduction > 0.6
    correct = pipeline("text2text-generation", model=trainer.args.output_dir)
    assert correct("pessi  rnaður kom heim\n") == [{"generated_text": "þessi  maður kom heim\n"}]
    assert "Maður" in correct.model.lexicon and correct.model.lexicon.variants.rules == (("w", "v"),)


def test_fine_tuning_keeps_the_existing_rules(trainer, make_trainer, make_pairs):
    pairs = make_pairs(100, words="kala talo sana", misreadings=[("s", "f", 0.8)])
    fine_tuned = make_trainer(trainer.args.output_dir, pairs=pairs)
    fine_tuned.train()
    assert Corrector(fine_tuned.model, threshold=0).correct("pessi fana talo").text == "þessi sana talo"


def test_damaged_rules_are_explained(trainer):
    model, _ = load_model(trainer.args.output_dir)
    model.packed.rules = model.packed.rules.flip(0)
    with pytest.raises(InputError, match=r"the rules data of .* is missing or damaged"):
        Corrector(model)


def test_a_newer_lexicon_format_is_refused():
    with pytest.raises(InputError, match=r"lexicon of format version 1.*found version 2; upgrade"):
        lexicon_from_json(lexicon_to_json(load_lexicon(["talo"])) | {"format_version": 2})
