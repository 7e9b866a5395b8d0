import json
import math
from itertools import product
from pathlib import Path

import pytest
import torch
from datasets import Dataset
from hypothesis import given, settings
from hypothesis import strategies as st
from transformers import pipeline

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig, load_lexicon
from hf_ocrpost.baselines.words.model import (
    END,
    NEXT_WORD,
    OTHER_SIDE,
    Letters,
    NatasNetwork,
    WordsConfig,
    WordsModel,
    WordWindow,
    beam_search,
)
from hf_ocrpost.baselines.words.proposer import SpellingConverter
from hf_ocrpost.correction.system import System
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.text.edits import apply_edits

WORDS = ["vanha", "kuva", "talo", "joki", "metsä", "kala"]
SHAPES = {
    "context": {"width": 16, "feed_forward": 16, "layers": 1, "heads": 2, "dropout": 0.0},
    "natas": {"embedding": 8, "width": 16, "layers": 2, "dropout": 0.0, "guided": True},
}
QUICK = {"eval_strategy": "no", "save_strategy": "no", "per_device_train_batch_size": 6, "validation_share": 0.05}


@pytest.fixture(scope="module")
def pairs(make_pairs):
    """The correction of `kxla` depends on the word before it."""
    plain = make_pairs(300, words=" ".join(WORDS), misreadings=[("v", "w", 0.3), ("o", "c", 0.3), ("t", "l", 0.3)])
    rows = plain.to_dict()
    for index in range(0, 300, 2):
        before, truth_word = ("joki", "kala") if index % 4 else ("talo", "kyla")
        rows["ocr"][index], rows["truth"][index] = f"{before} kxla", f"{before} {truth_word}"
    return Dataset.from_dict(rows)


@pytest.fixture(scope="module")
def context(make_trainer, pairs):
    lexicon = load_lexicon([word for word in WORDS if word != "metsä"] + ["kyla"], variants="w=v")
    options = QUICK | {"max_steps": 120, "injected_share": 0, "unrelated_lines": True, "pairs_origin": "injected"}
    trainer = make_trainer("context", pairs=pairs, options={"lexicon": lexicon}, **options)
    trainer.train()
    return trainer.args.output_dir


def corrected(folder, text, *, unrelated_lines=True, **config):
    model = load_model(folder)[0]
    model.config.update(config)
    return Corrector(model, threshold=0, unrelated_lines=unrelated_lines).correct(text).text


def test_the_pipeline_corrects_words_and_keeps_case_and_punctuation(context):
    correct = pipeline("text2text-generation", model=context)

    assert correct("«Jcki», talc kuva.\n\n  TALC 1904")[0]["generated_text"] == "«Joki», talo kuva.\n\n  TALO 1904"


def test_the_previous_word_is_context_even_across_a_line_end(context):
    assert corrected(context, "joki kxla\ntalo kxla") == "joki kala\ntalo kyla"
    assert corrected(context, "joki\nkxla\ntalo\nkxla", unrelated_lines=False).split()[1::2] == ["kala", "kyla"]


def test_the_post_filter_keeps_the_ocr_word_unless_the_output_is_a_word(context):
    assert corrected(context, "talc melsä kuva") == "talo melsä kuva"
    assert corrected(context, "talc melsä kuva", post_filter=False) == "talo metsä kuva"


def test_spelling_is_kept_unless_it_is_to_be_modernized(context):
    assert corrected(context, "Wanha talc kuwa") == "Wanha talo kuwa"
    assert corrected(context, "Wanha talc kuwa", spelling="modernise") == "Vanha talo kuva"


def test_a_spelling_rule_passes_the_saved_threshold(context):
    model = load_model(context)[0]
    model.config.spelling = "modernise"
    assert Corrector(model).correct("Wanha talo kuwa").text == "Vanha talo kuva"

    model.config.spelling = "modernize"
    with pytest.raises(InputError, match='"keep" or "modernise"'):
        Corrector(model)


def test_modernizing_is_refused_where_the_truth_is_historical(make_trainer, make_pairs):
    lexicon = load_lexicon(["vanha"], variants="w=v")

    with pytest.raises(InputError, match="in modern spelling"):
        make_trainer(
            "natas", pairs=make_pairs(30, words="wanha maa"), options={"lexicon": lexicon}, spelling="modernise"
        )


def test_the_parts_of_a_hyphenated_word_are_not_changed(context):
    assert corrected(context, "jcki talc-\njcki talc", unrelated_lines=False) == "joki talc-\njcki talo"


def test_an_initial_is_not_changed(context):
    assert corrected(context, "c talo talo", post_filter=False) != "c talo talo"
    assert corrected(context, "c. talo talo", post_filter=False) == "c. talo talo"


def test_the_card_says_that_no_corrected_text_was_used(context):
    card = Path(context, "README.md").read_text(encoding="utf-8")

    assert "no corrected text of the collection" in card and "Corrected lines" not in card
    assert "windows of 3 words" in card and "with a post-filter" in card and "Its pairs were injected" in card


@pytest.fixture(scope="module")
def proposer(context):
    return System.from_model(load_model(context)[0].eval(), None, batch_size=1).proposer


@settings(max_examples=8)
@given(
    st.lists(
        st.lists(st.sampled_from(["talc", "Jcki,", "kxla", "x" * 50, "7", "þú", "-"]), min_size=1, max_size=4),
        max_size=3,
    )
)
def test_edits_fit_their_lines_and_no_passage_affects_another(proposer, rows):
    passages = [[" ".join(row)] for row in rows]

    together = proposer.propose(passages, unrelated_lines=False)

    for passage, proposals in zip(passages, together, strict=True):
        [alone] = proposer.propose([passage], unrelated_lines=False)
        assert [each.edit for each in proposals] == [each.edit for each in alone]
        assert len(apply_edits(passage[0], [each.edit for each in alone]).split()) == len(passage[0].split())


def test_natas_copies_correct_words_after_training_only_on_errors(make_trainer):
    rows = [(word[:i] + "x" + word[i + 1 :], word) for word in WORDS for i in range(len(word))] * 4
    pairs = Dataset.from_dict({"ocr": [ocr for ocr, _ in rows], "truth": [truth for _, truth in rows]})
    trainer = make_trainer("natas", pairs=pairs, **QUICK | {"max_steps": 70, "learning_rate": 0.01})
    trainer.train()

    assert corrected(trainer.args.output_dir, "Vanxa talo, Xoki kala") == "Vanha talo, Joki kala"


def test_fine_tuning_keeps_the_lexicon_and_window(context, make_trainer, pairs):
    trainer = make_trainer(context, pairs=pairs, spelling="modernise", **QUICK | {"max_steps": 1})

    assert (trainer.model.config.window_words, trainer.model.config.post_filter) == (3, True)
    assert "wanha" in trainer.model.lexicon


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "window", "shape"),
    [("context-paper", 5, {"layers": 3, "heads": 8}), ("natas-paper", 1, {"layers": 2, "width": 500})],
)
def test_the_papers_sizes_train(make_trainer, make_pairs, tmp_path, method, window, shape):
    pairs = make_pairs(8, words="þú í")
    trainer = make_trainer(method, tmp_path, pairs=pairs, window_words=window, **QUICK | {"max_steps": 1})
    before = [weight.clone() for weight in trainer.model.parameters()]
    trainer.train()

    config = json.loads((tmp_path / "config.json").read_text())
    assert shape.items() <= config["shape"].items() and (config["window_words"], config["beams"]) == (window, 3)
    assert not any(map(torch.equal, before[:1], trainer.model.parameters()))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("natas", {"window_words": 3}, "window of 1"),
        ("natas", {"post_filter": True}, "lexicon for the post-filter"),
        ("natas", {"spelling": "modernise"}, "lexicon with variants"),
        ("char", {"window_words": 3}, "window_words is only for the methods context, context-paper, natas"),
    ],
)
def test_incompatible_options_are_refused(make_trainer, make_pairs, method, options, message):
    with pytest.raises(InputError, match=message):
        make_trainer(method, pairs=make_pairs(30), **options)


@pytest.mark.parametrize("options", [{"window_words": 2}, {"spelling": "old"}, {"pairs_origin": None}])
def test_unknown_choices_are_refused(options):
    [name] = options
    with pytest.raises(InputError, match=rf"{name}\b.* one of"):
        PostCorrectionConfig("unused", **options)


def test_a_window_is_its_word_and_then_each_side():
    a, b, c = 5, 6, 7

    [row] = Letters("abc").windows([WordWindow.at(["c", "a", "b", "cc", "a"], 3, 5)]).tolist()

    assert row == [c, c, END, a, NEXT_WORD, b, OTHER_SIDE, a]


@pytest.mark.parametrize("network", SHAPES)
def test_a_wide_beam_finds_the_best_word_and_any_beam_scores_correctly(network):
    torch.manual_seed(0)
    model = WordsModel(WordsConfig(network, SHAPES[network], "ab")).eval().requires_grad_(False)
    for weight in model.parameters():
        weight.normal_(std=0.8)
    sources = ["a", "ab", "bba", "abab", "bb", "baab"]
    words = ["".join(each) for length in range(4) for each in product("ab", repeat=length)]
    letters, limits, min_scores = model.letters, torch.full([len(sources)], 3), torch.full([len(sources)], -math.inf)

    for beams in (8, 1):
        found = beam_search(model.network.start_decoding(letters.words(sources)), limits, min_scores, beams)
        for source, (ids, score) in zip(sources, found, strict=True):
            scores = model.log_probabilities(letters.words([source] * len(words)), letters.words(words))
            assert score == pytest.approx(scores[words.index(letters.decode(ids) or "")].item(), abs=1e-3)
            assert beams == 1 or score == pytest.approx(scores.max().item(), abs=1e-3)


@pytest.mark.parametrize(
    ("word", "output", "historical_score", "expected"),
    [
        ("lukuwuodcn", "lukuvuoden", 0, "lukuwuoden"),
        ("kuvc", "kuwa", 0, "kuva"),
        ("kasmot", "kasvot", 2, "kaswot"),
        ("kasmot", "kaswot", -2, "kasvot"),
        ("thalc", "talo", 0, "thalc"),
    ],
)
def test_corrections_are_written_in_the_spelling_of_the_text(word, output, historical_score, expected):
    assert (
        SpellingConverter(load_lexicon(["talo"], variants=["w=v", "h="])).restore_spelling(
            word, output, historical_score
        )
        == expected
    )


def test_the_natas_encoder_stays_in_fp32_under_autocast():
    network, ids, seen = NatasNetwork(12, **SHAPES["natas"]), torch.tensor([[7, 8, 9], [9, 8, 0]]), []
    network.encoder.register_forward_hook(lambda *_: seen.append(torch.is_autocast_enabled("cpu")))

    with torch.autocast("cpu", torch.bfloat16):
        logits = network(ids, ids)
    logits.float().square().sum().backward()

    assert seen == [False] and logits.dtype == torch.bfloat16 and network.encoder.weight_ih_l0.grad.any()
