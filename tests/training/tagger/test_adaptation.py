import json
from pathlib import Path

import pytest
from datasets import Dataset, concatenate_datasets

from hf_ocrpost import Corrector, InputError, PostCorrectionConfig, PostCorrectionTrainer, score
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.tagger.generation import generate_text
from hf_ocrpost.training.inputs import TrainerInputs
from hf_ocrpost.training.learner import StartingPoint
from hf_ocrpost.training.tagger import adaptation

# The first is rare in the base model's pairs, and the commonest in the collection.
BEFORE = [("a", "o", 0.01), ("þ", "p", 0.6), ("m", "rn", 0.3)]
AFTER = [("a", "o", 0.4), ("þ", "p", 0.1)]


@pytest.fixture(autouse=True)
def _little_text(monkeypatch):
    monkeypatch.setattr(adaptation, "_GENERATED_CHARACTERS", 50_000)


@pytest.fixture(scope="module")
def base(make_trainer, make_pairs):
    trainer = make_trainer("tagger", pairs=make_pairs(misreadings=BEFORE), max_steps=60)
    trainer.train()
    return trainer.args.output_dir


def adapted(model, ocr, folder, clean=None, **settings):
    config = PostCorrectionConfig(str(folder), bf16=False, **settings)
    PostCorrectionTrainer(model, config, unlabelled=ocr.remove_columns("truth"), clean=clean).train()
    return folder


def reduction(model, pairs):
    corrected = Corrector.from_pretrained(model).correct_dataset(pairs)
    return score(predictions=corrected, references=pairs["truth"], ocr=pairs["ocr"], resamples=0).cer_reduction


@pytest.mark.slow
def test_a_model_learns_the_confusions_of_a_collection_from_its_own_edits(base, make_pairs, tmp_path):
    pairs = make_pairs(300, misreadings=AFTER, seed=4)

    adapted(base, pairs, tmp_path, max_steps=40)

    before, after = (adaptation._list_known_confusions(load_model(each)[0].lattice) for each in (base, tmp_path))
    assert after["o", "a"] > 10 * before["o", "a"] > 0 and after["p", "þ"] < before["p", "þ"] / 2
    assert 0 < after["rn", "m"] < before["rn", "m"] and reduction(tmp_path, pairs) >= reduction(base, pairs) > 0.5
    old, new = (json.loads(Path(folder, "config.json").read_text()) for folder in (base, tmp_path))
    assert set(old["ocrpost"].pop("alphabet")) <= set(new["ocrpost"].pop("alphabet"))
    assert (old["ocrpost"], old["ranker"], old["weights"]) == (new["ocrpost"], new["ranker"], new["weights"])
    assert "adapted with no corrected text" in (tmp_path / "README.md").read_text()


def test_clean_text_is_counted_and_the_models_own_guess_is_not(tiny_channel, make_pairs, tmp_path):
    pairs = make_pairs(200, words="þessi maður kom heim í gær með pósti zebrahestur", seed=4)

    adapted(tiny_channel, pairs, tmp_path, clean=Dataset.from_dict({"text": ["hann kom með flugvélinni"] * 9}))

    counts = load_model(tmp_path)[0].lattice.word_counts.min_counts_in_texts(
        ["zebrahestur", "flugvélinni", "prestsins"]
    )
    assert (counts > 0).tolist() == [False, True, True]


def test_generated_text_has_the_words_of_the_language(base, make_pairs):
    tables, known = load_model(base)[0].lattice, set(" ".join(make_pairs()["truth"]).split())

    rows = generate_text(tables, tables.mixture, 5000, seed=0)

    words = [word for word in " ".join(rows).split() if not word.isdigit()]
    assert len(set(words)) > 20 and sum(word in known for word in words) > 0.95 * len(words)
    assert rows == generate_text(tables, tables.mixture, 5000, seed=0) != generate_text(tables, tables.mixture, 5000, 1)


def test_a_run_from_before_models_could_adapt_resumes_as_it_began(base, make_pairs):
    [old] = (Path(__file__).parents[2] / "compatibility/saved/interrupted-run/model").glob("checkpoint-*")
    inputs = TrainerInputs(None, None, make_pairs(), ["clean.txt"], None, None)
    start = StartingPoint("tagger", base, load_model(base)[0], None, None)

    assert [inputs.adapts(start._replace(checkpoint=each)) for each in (None, Path(base), old)] == [True, True, False]


def test_ocr_without_errors_is_refused(base, make_pairs, tmp_path):
    with pytest.raises(InputError, match="too few to adapt to"):
        adapted(base, make_pairs(100, misreadings=[]), tmp_path)


def test_nearly_clean_ocr_is_refused_however_much_there_is(base, make_pairs, tmp_path):
    pairs = concatenate_datasets([make_pairs(60, misreadings=BEFORE, seed=4), make_pairs(2000, misreadings=[], seed=5)])

    with pytest.raises(InputError, match="such clean text"):
        adapted(base, pairs, tmp_path)


def test_another_family_still_needs_clean_text(make_pairs, tmp_path):
    with pytest.raises(InputError, match="expected clean text with unlabelled OCR"):
        adapted("tagger", make_pairs(), tmp_path)
