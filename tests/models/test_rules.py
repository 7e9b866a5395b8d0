from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from transformers import pipeline

from hf_ocrpost import Corrector, InputError, load_lexicon
from hf_ocrpost.lexicon.lexicon import lexicon_from_json, lexicon_to_json
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.rules import Arc, Transducer, count_rules, paths


def read(token, pairs, *, threshold=2, lexicon=None):
    return Transducer(count_rules(pairs, {}), threshold, lexicon).reading(token).text


@pytest.fixture(scope="module")
def trainer(make_trainer):
    trainer = make_trainer("rules", options={"lexicon": load_lexicon(["þessi maður"], variants="w=v")})
    trainer.train()
    return trainer


def test_a_rule_holds_in_its_context_only():
    pairs = [("pað", "það")] * 3 + [("upp", "upp")] * 3
    assert [read(token, pairs) for token in ("pað", "paðan", "upp", "xyz")] == ["það", "þaðan", "upp", "xyz"]


def test_a_context_below_the_threshold_gives_way_to_a_narrower_one():
    pairs = [("pað", "það")] * 3 + [("upp", "upp")] * 3
    assert [read("pað", pairs, threshold=threshold) for threshold in (3, 4)] == ["það", "pað"]


@pytest.mark.parametrize(("ocr", "truth"), [("rnaður", "maður"), (",,Já", "„Já"), ("aður", "maður"), ("og", "og,")])
def test_rules_join_add_and_mend_punctuation(ocr, truth):
    assert read(ocr, [(f"x {ocr} y", f"x {truth} y")] * 3) == truth


def test_a_lexicon_chooses_among_the_paths():
    pairs = [("fana", "sana")] * 2 + [("fana", "kana")] * 5
    lexicons = [None, load_lexicon(["sana"]), load_lexicon(["fana"]), load_lexicon(["muu"])]
    assert [read("fana,", pairs, lexicon=each) for each in lexicons] == ["kana,", "sana,", "fana,", "kana,"]


@given(st.lists(st.tuples(*[st.text("ab ,", min_size=1, max_size=8)] * 2), max_size=20), st.text("ab,", min_size=1))
def test_a_token_stays_one_token(pairs, token):
    assert len(read(token, pairs, threshold=1).split(" ")) == 1 and read(token, pairs, threshold=1)


@given(st.lists(st.lists(st.integers(0, 2), min_size=1, max_size=3).map(sorted), max_size=3))
def test_paths_come_once_each_and_best_first(weights):
    choices = [[Arc(weight, str(place), 0, 0, 0) for place, weight in enumerate(each)] for each in weights]
    found = list(paths(choices))
    totals = [sum(arc.weight for arc in path) for path in found]
    assert totals == sorted(totals) and sorted(map(tuple, found)) == sorted(product(*choices))


def test_it_is_calibrated_and_served_with_its_lexicon(trainer):
    assert trainer.validation_scores.cer_reduction > 0.6
    fix = pipeline("text2text-generation", model=trainer.args.output_dir)
    assert fix("pessi  rnaður kom heim\n") == [{"generated_text": "þessi  maður kom heim\n"}]
    assert "Maður" in fix.model.lexicon and fix.model.lexicon.variants.rules == (("w", "v"),)


def test_going_on_from_a_model_keeps_its_rules(trainer, make_trainer, make_pairs):
    pairs = make_pairs(100, words="kala talo sana", misreadings=[("s", "f", 0.8)])
    further = make_trainer(trainer.args.output_dir, pairs=pairs)
    further.train()
    assert Corrector(further.model, threshold=0).correct("pessi fana talo").text == "þessi sana talo"


def test_damaged_rules_are_explained(trainer):
    model, _ = load_model(trainer.args.output_dir)
    model.packed.rules = model.packed.rules.flip(0)
    with pytest.raises(InputError, match="damaged"):
        Corrector(model)


def test_a_later_format_of_lexicon_is_refused():
    with pytest.raises(InputError, match="upgrade"):
        lexicon_from_json(lexicon_to_json(load_lexicon(["talo"])) | {"format_version": 2})
