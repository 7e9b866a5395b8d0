import json
from itertools import pairwise
from pathlib import Path

import pytest
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost import Corrector, Detector, InputError
from hf_ocrpost.models.tagger.candidates.second_pass import TwoPassProposer
from hf_ocrpost.text.edits import apply_edits
from hf_ocrpost.text.passages import Passage

SAVED = Path(__file__).parents[3] / "compatibility/saved"
UNSEEN = "the soldier drew his penmion with great diuuiculty"
PIECES = st.sampled_from(
    ["the", "penmion", "diffi-", "culty", "HORSE", "t", "ion", " ", " ", "  ", "-", ".", "1", "é", "x" * 40]
)
LINES = st.lists(PIECES, min_size=1, max_size=8).map(lambda pieces: "".join(pieces).strip()).filter(bool)


def readings(corrector, text):
    """The candidates of every doubtful word, however unlikely."""
    passage = Passage.from_lines(text.split("\n"))
    choices = corrector.system.proposer.rank_spans([passage], False).choices(1e-12)
    return {reading for choice in choices for reading in choice.texts}


def test_it_corrects_confusions_that_the_first_pass_never_saw(english, train_english):
    one_pass = Corrector.from_pretrained(train_english(second_pass=False))

    assert english.correct(UNSEEN).text == "the soldier drew his pension with great difficulty"
    assert one_pass.correct(UNSEEN).text == UNSEEN


def test_a_hyphenated_word_is_read_whole_and_stays_on_its_lines(english):
    text = "they did earnestly make their prepura-\ntions for the winter"

    assert english.correct(text).text == text.replace("prepura", "prepara")


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("a letter from the mimisterwas read", "minister was"),
        ("the govern ment will continue", "government"),
        ("he sold a horsemarkut to us", "horsemarket"),
        ("the condition of the HARBOUS was", "HARBOUR"),
        ("the condition of the Harbous was", "Harbour"),
        ("mr dulamere wrote and mr dulamere said that mr dulumere was here", "dulamere"),
    ],
    ids=["split", "join", "compound", "capitals", "initial", "name on the page"],
)
def test_the_candidates_include(with_capitals, text, wanted):
    assert wanted in readings(with_capitals, text)


@pytest.fixture(scope="module")
def with_capitals(make_trainer, english_pairs):
    pairs = english_pairs.map(
        lambda row, index: {side: row[side].upper() for side in ("ocr", "truth") if index % 30 == 0} or row,
        with_indices=True,
    )
    trainer = make_trainer("channel", pairs=pairs)
    trainer.train()
    return Corrector.from_pretrained(trainer.args.output_dir)


def test_names_and_old_spellings_stay(english):
    text = "we shew the publick what the committee has decided said mr tolama"

    assert english.correct(text).text == text


def test_its_edits_pass_the_guard(english_model):
    careful = Corrector.from_pretrained(english_model, keep=["penmion"])

    assert careful.correct(UNSEEN).text == "the soldier drew his penmion with great difficulty"


def test_the_detector_offers_its_candidates(english):
    suspects = {suspect.text: suspect.candidates for suspect in Detector(english).detect(UNSEEN)}

    assert [suspects[word][0][0] for word in ("penmion", "diuuiculty")] == ["pension", "difficulty"]


@given(passages=st.lists(st.lists(LINES, min_size=1, max_size=4), min_size=1, max_size=3), unrelated=st.booleans())
def test_edits_fit_their_lines_and_passages_do_not_affect_each_other(english, passages, unrelated):
    proposer, passages = english.system.proposer, list(map(Passage.from_lines, passages))

    together = proposer.propose(passages, unrelated_lines=unrelated)

    for passage, proposals in zip(passages, together, strict=True):
        [alone] = proposer.propose([passage], unrelated_lines=unrelated)
        assert [each[:2] for each in proposals] == [each[:2] for each in alone]
        assert all((a.line, a.edit.start) < (b.line, b.edit.start) for a, b in pairwise(proposals))
        for index, line in enumerate(passage):
            assert "\n" not in apply_edits(line, [each.edit for each in proposals if each.line == index])


def test_fine_tuning_keeps_the_old_words_and_adds_the_new(make_trainer, english_model):
    lines = ["the parliament met on monday", "on monday the parliament rose"] * 30
    pairs = Dataset.from_dict({"ocr": [line.replace("th", "tk") for line in lines], "truth": lines})
    trainer = make_trainer(english_model, pairs=pairs)
    trainer.train()

    found = readings(Corrector.from_pretrained(trainer.args.output_dir), "the parliamunt drew his penmion")

    assert {"parliament", "pension"} <= found


@pytest.mark.slow
@pytest.mark.parametrize("second_pass", [None, True])
def test_a_model_of_version_1_gets_a_second_pass_only_on_request(make_trainer, second_pass):
    trainer = make_trainer(SAVED / "channel", second_pass=second_pass)
    trainer.train()
    corrector = Corrector.from_pretrained(trainer.args.output_dir)

    assert isinstance(corrector.system.proposer, TwoPassProposer) == bool(second_pass)
    assert corrector.correct("pessi rnaður kom heim").text == "þessi maður kom heim"


def test_max_ngrams_bounds_both_language_models(train_english):
    tables = json.loads(Path(train_english(max_ngrams=400), "config.json").read_bytes())["tables"]
    sizes = {name: shape[0] for name, (_, shape) in tables.items()}

    assert sizes["trie_symbols"] <= 400 and sizes["words_symbols"] <= 120 and sizes["vocabulary_tokens"] <= 36


@pytest.mark.parametrize("option", [{"second_pass": False}, {"max_ngrams": 1000}, {"rescorer": "any"}], ids=str)
def test_other_families_refuse_its_options(make_trainer, option):
    with pytest.raises(InputError, match="is only for"):
        make_trainer("rules", **option)
