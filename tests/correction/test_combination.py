import json
import shutil

import numpy as np
import pytest
from transformers import pipeline

from hf_ocrpost import Corrector, Detector, InputError, PostCorrectionConfig, PostCorrectionTrainer, combine, score
from hf_ocrpost.correction.combination import Combination
from hf_ocrpost.correction.system import System
from hf_ocrpost.lexicon import load_lexicon
from hf_ocrpost.models.loading import load_model
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import apply_edits, compute_edits
from hf_ocrpost.text.passages import Passage

OCR = "the rnan saw a cot to day"
KNOWN = {"the", "man", "saw", "a", "cat", "cot", "coat", "today"}


class Writes(Proposer):
    def __init__(self, text):
        self.text = text

    def propose(self, passages, *, unrelated_lines):
        return [[Proposal(0, edit, (3.0,)) for edit in compute_edits(line, self.text)] for [line] in passages]


def combination(*outputs, known=None):
    return Combination([System(Writes(text), Settings()) for text in outputs], known)


@pytest.mark.parametrize(
    ("words", "chosen"),
    [
        (["cat", "coat", "coat"], "cat"),
        (["cot", "cat", "coat", "coat"], "coat"),
        (["cot", "cot", "cat"], "cat"),
        (["cot", "cot"], "cot"),
    ],
)
def test_the_best_system_corrects_and_otherwise_the_commonest_suggestion(words, chosen):
    [proposals] = combination(*(OCR.replace("cot", word) for word in words)).propose(
        [Passage.from_lines([OCR])], unrelated_lines=False
    )

    assert apply_edits(OCR, [proposal.edit for proposal in proposals]) == OCR.replace("cot", chosen)


def test_each_of_the_four_rules_of_detection_flags():
    outputs = [OCR.replace("the", "tho"), OCR.replace("cot", "cat"), OCR.replace("cot", "cat").replace("saw", "sew")]
    [inspection] = combination(*outputs, known=KNOWN).inspect([Passage.from_lines([OCR])], unrelated_lines=False)

    flagged = ["".join(np.array([*OCR, " "])[inspection.characters[:, rule] > 0]) for rule in (1, 2, 3, 4)]

    assert flagged == ["the", "cot", "rnantoday", "to day"]


def saved(models, folder, validation, **options):
    PostCorrectionTrainer(
        combine(models, **options), PostCorrectionConfig(str(folder)), eval_dataset=validation
    ).train()
    return folder


def test_a_combination_of_three_families_stands_alone(tiny_model, tiny_channel, tiny_seq2seq, make_pairs, tmp_path):
    members = [
        shutil.copytree(each, tmp_path / "members" / each.name) for each in (tiny_seq2seq, tiny_model, tiny_channel)
    ]
    folder = saved(members, tmp_path / "all", make_pairs(60, seed=1))
    shutil.rmtree(tmp_path / "members")
    unseen = make_pairs(40, seed=2)

    corrected = pipeline("text2text-generation", model=str(folder))("\n".join(unseen["ocr"]))[0]["generated_text"]

    assert score(predictions=corrected.split("\n"), references=unseen["truth"], ocr=unseen["ocr"]).cer_reduction > 0.9
    assert [each.candidates[0].text for each in Detector.from_pretrained(folder).detect("og pað var")] == ["það"]
    assert load_model(folder)[0].config.ranking[-1] == 0


@pytest.mark.parametrize("name", ["tiny_model", "tiny_seq2seq"])
def test_an_ensemble_of_one_model_twice_is_that_model(request, name):
    folder, passages = request.getfixturevalue(name), [["pessi rnaður kom heim i gær"]]

    [alone], [twice] = (
        System.from_model(*model).proposer.propose(passages, unrelated_lines=False)
        for model in (load_model(folder), (combine([folder, folder], ensemble=True), None))
    )

    assert alone and [each.edit for each in twice] == [each.edit for each in alone]
    assert np.allclose([each.evidence for each in twice], [each.evidence for each in alone], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tiny_model", "tiny_seq2seq"])
def test_checkpoints_of_one_run_make_an_ensemble_that_uses_each(make_trainer, make_pairs, tmp_path, request, name):
    trainer = make_trainer(
        request.getfixturevalue(name), tmp_path / "run", max_steps=8, save_total_limit=2, load_best_model_at_end=False
    )
    trainer.train()
    checkpoints = sorted((tmp_path / "run").glob("checkpoint-*"))
    folder = saved(checkpoints, tmp_path / "both", make_pairs(40, seed=1), ensemble=True)
    line = "pessi maður kom"

    evidence = [
        System.from_model(*load_model(each)).proposer.propose([[line]], unrelated_lines=False)[0][0].evidence
        for each in (folder, *checkpoints)
    ]

    assert len(checkpoints) == 2 and evidence[0] not in evidence[1:]
    assert Corrector.from_pretrained(folder).correct(line).text == "þessi maður kom"


def test_what_cannot_be_combined_is_refused(tiny_model, tiny_channel, tiny_seq2seq):
    for models, message in (
        ([tiny_model], "two or more"),
        ([tiny_model, tiny_channel], "found channel"),
        ([tiny_model, tiny_seq2seq], "vocabulary"),
    ):
        with pytest.raises(InputError, match=message):
            combine(models, ensemble=True)


def test_gaps_follow_the_best_system_and_specks_take_their_space():
    ocr, meant = "tbe cat   sat ~ on a mat and then it slept", "the cat sat on a mat and then it slept"
    [proposals] = combination(meant, ocr).propose([Passage.from_lines([ocr])], unrelated_lines=False)

    assert apply_edits(ocr, [each.edit for each in proposals]) == meant
    assert len({len(each.evidence) for each in proposals}) == 1


def test_a_combination_is_weighed_again_whichever_member_then_leads(tiny_seq2seq, tiny_channel, make_pairs, tmp_path):
    idle = shutil.copytree(tiny_seq2seq, tmp_path / "idle")
    config = json.loads((idle / "config.json").read_text())
    (idle / "config.json").write_text(json.dumps(config | {"ocrpost": config["ocrpost"] | {"threshold": 1.0}}))
    first = saved([idle, tiny_channel], tmp_path / "first", make_pairs(150, seed=1))
    misled = make_pairs(30, words="pessi kom pað gott", misreadings=[("o", "λ", 0.2)])
    PostCorrectionTrainer(first, PostCorrectionConfig(str(tmp_path / "again")), eval_dataset=misled).train()

    assert [load_model(tmp_path / name)[0].config.ranking for name in ("first", "again")] == [[1, 0], [0, 1]]
    assert Detector.from_pretrained(tmp_path / "again", threshold=0).detect("kom heim gott")[0].text == "kom"
    assert "PostCorrectionTrainer(combine([" in (first / "README.md").read_text()


@pytest.mark.slow
def test_a_lexicon_that_would_have_no_effect_is_refused(make_pairs, tiny_model, tmp_path):
    lexicon = load_lexicon(["maður"])
    ensemble = combine([tiny_model, tiny_model], ensemble=True)
    config = PostCorrectionConfig(output_dir=str(tmp_path / "both"))

    with pytest.raises(InputError, match="a tagger model uses a lexicon only with unlabelled OCR"):
        PostCorrectionTrainer("tagger", config, train_dataset=make_pairs(50), lexicon=lexicon).train()
    with pytest.raises(InputError, match="an ensemble uses no lexicon"):
        PostCorrectionTrainer(ensemble, config, eval_dataset=make_pairs(40), lexicon=lexicon).train()
