import random

import pytest
import torch
from datasets import concatenate_datasets
from transformers import pipeline

from hf_ocrpost import Corrector, InputError, score
from hf_ocrpost.models.generative.seq2seq.units import word_units
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.text.edits import apply_edits, compute_edits
from hf_ocrpost.training.data.pairs import Pair
from hf_ocrpost.training.data.training_data import drop_error_free
from hf_ocrpost.training.glyphs import init_from_glyphs, load_font
from hf_ocrpost.training.tagger.learner import TaggerLearner

CONTEXT = word_units("context", "#")


@pytest.fixture(scope="module")
def two_periods(make_pairs):
    """Only the period tells whether x was a or o."""
    parts = [
        make_pairs(300, words=f"k{letter}m heim gott veður", misreadings=[(letter, "x", 1.0)], seed=seed)
        for seed, letter in enumerate("ao")
    ]
    pairs = concatenate_datasets(parts).add_column("period", ["1800"] * 300 + ["1900"] * 300)
    return pairs.remove_columns("document").add_column("document", [str(row // 15) for row in range(600)])


@pytest.fixture(scope="module", params=["tagger", "char"])
def factored(request, make_trainer, two_periods):
    steps = {"tagger": 80, "char": 110}[request.param]
    trainer = make_trainer(request.param, pairs=two_periods, factors=["period"], max_steps=steps, injected_share=0)
    trainer.train()
    return trainer


def test_a_factor_decides_what_the_text_cannot(factored):
    fix = pipeline("text2text-generation", model=factored.args.output_dir, threshold=0.5)

    written = [fix("heim kxm veður", factors={"period": period})[0]["generated_text"] for period in (1800, 1900)]

    assert written == ["heim kam veður", "heim kom veður"]
    assert factored.validation_scores.cer_reduction > 0.9


@pytest.mark.parametrize("factored", ["tagger"], indirect=True)
def test_feature_weights_are_tuned_with_the_factors(factored):
    assert factored.model.config.weights["direct"] >= TaggerLearner.default_weights["direct"]


def test_rows_bring_their_own_factors(factored, two_periods):
    rows = two_periods.select(range(280, 320))
    corrected = Corrector.from_pretrained(factored.args.output_dir).correct_dataset(rows)

    assert score(predictions=corrected, references=rows["truth"], ocr=rows["ocr"]).cer_reduction > 0.9


def test_an_unknown_value_is_like_none_and_an_unknown_name_is_refused(factored, caplog):
    folder, line = factored.args.output_dir, "heim gxtt kxm veður"
    plain = Corrector.from_pretrained(folder).correct(line)

    assert Corrector.from_pretrained(folder, factors={"period": 1700}).correct(line) == plain
    assert plain.text.startswith("heim gott") and "counts as unknown" in caplog.text
    with pytest.raises(InputError, match=r"\(period\), found 'type'"):
        Corrector.from_pretrained(folder, factors={"type": "news"})


@pytest.mark.slow
def test_fine_tuning_adds_a_new_factor_value(factored, make_trainer, two_periods):
    later = two_periods.map(lambda row: {"period": row["period"].replace("1900", "1950")})
    trainer = make_trainer(factored.args.output_dir, pairs=later, max_steps=2)
    trainer.train()

    assert [value for _, value in trainer.model.config.ocrpost["factors"]] == ["1800", "1900", "1950"]
    assert (
        Corrector(trainer.model, trainer.processing_class, factors={"period": 1800}, threshold=0.1)
        .correct("hann heim kxm")
        .text
        == "hann heim kam"
    )


def test_context_is_two_words_before_and_one_after_on_both_sides():
    examples = CONTEXT.build_examples([("a rnan is", "a man is"), ("he re", "here")])

    assert examples[1] == ("#a#rnan#is", "#a#man#is")
    assert examples[3] == ("rnan#is#he re#", "man#is#here#")


@pytest.mark.parametrize(("written", "focus"), [("x#y#man#z", "man"), ("ab#man#is", "man"), ("a#b#rnan#it", "rnan")])
def test_only_the_focus_word_changes_even_if_boundaries_are_lost(written, focus):
    window = "a#b#rnan#is"
    weighed = CONTEXT.select_focus_edits(window, [(edit, (0.0,)) for edit in compute_edits(window, written)])

    assert apply_edits("rnan", [edit for edit, _ in weighed]) == focus


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["word", "context"])
def test_a_model_of_words_is_served_like_any(make_trainer, make_pairs, unit):
    trainer = make_trainer("char", unit=unit, error_share=0.5, max_steps=80, per_device_train_batch_size=8)
    trainer.train()
    unseen = make_pairs(30, seed=4)

    corrected = Corrector.from_pretrained(trainer.args.output_dir).correct_dataset(unseen)

    assert score(predictions=corrected, references=unseen["truth"], ocr=unseen["ocr"]).cer_reduction > 0.3


def test_subsampling_keeps_every_error():
    pairs = [Pair("x", "y")] * 10 + [Pair("a", "a")] * 90

    assert drop_error_free(pairs, 0.25, random.Random(0)) == [Pair("x", "y")] * 10 + [Pair("a", "a")] * 30
    assert drop_error_free(pairs, 0.05, random.Random(0)) == pairs


@pytest.fixture
def font():
    try:
        return load_font("default")
    except InputError as error:
        pytest.skip(str(error))


def test_letters_that_look_alike_start_out_alike(font):
    rows = {letter: row for row, letter in enumerate("eclIWmo\uffff")}
    embeddings = torch.ones(len(rows), 32)

    init_from_glyphs(embeddings, rows, font, 0.5)

    distances = torch.cdist(embeddings, embeddings)
    assert max(distances[rows["e"], rows["c"]], distances[rows["l"], rows["I"]]) < distances[rows["e"], rows["W"]]
    assert embeddings[-1].eq(1).all()


@pytest.mark.parametrize("method", ["tagger", "char"])
def test_both_networks_take_glyphs(make_trainer, font, method):
    plain, drawn = (make_trainer(method, glyphs=glyphs).model.state_dict() for glyphs in (None, "default"))

    assert {"characters.weight", "model.shared.weight"} & {name for name in plain if not plain[name].equal(drawn[name])}


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("channel", {"factors": ["document"]}, "factors is only for .*, and this is a channel model"),
        ("tagger", {"unit": "word"}, "encoder-decoder"),
        ("tagger", {"factors": ["period"]}, "expected a column 'period'"),
        ("tagger", {"glyphs": "no-such.ttf"}, "cannot load the font 'no-such.ttf'"),
        ("tagger", {"error_share": 0}, "error_share"),
    ],
)
def test_options_that_do_not_fit_are_refused(make_trainer, method, settings, message):
    with pytest.raises(InputError, match=message):
        make_trainer(method, **settings)


def test_factors_leave_the_output_layer_of_byt5_its_own(make_trainer, two_periods, tiny_byt5):
    head = load_model(tiny_byt5)[0].lm_head.weight

    model = make_trainer(tiny_byt5, pairs=two_periods, factors=["period"]).model

    assert model.lm_head.weight[: len(head)].equal(head) and len(model.lm_head.weight) == len(head) + 2


def test_deleting_a_word_also_deletes_its_space():
    def weigh(words):
        return {"~": [(edit, (0.0,)) for edit in compute_edits("~", "")]}

    [proposals] = word_units("word", "#").propose(weigh, [["a ~ ~ b"]], unrelated_lines=False)

    assert apply_edits("a ~ ~ b", [each.edit for each in proposals]) == "a b"
