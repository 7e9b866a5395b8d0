import json
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from language_samples import SENTENCES
from open_data.scoring import read_texts

from hf_ocrpost import Corrector
from hf_ocrpost.models import language
from hf_ocrpost.models.language import FOREIGN, WORDLESS, build_profile, identify_lines, merge_profiles
from hf_ocrpost.models.packaged import list_packaged

NAMES = [model.name for model in list_packaged()]
PROFILES = [model.text_settings.language for model in list_packaged()]
FAROESE = [
    "Eg havi ikki sæð hann síðani í gjár, men hann segði, at hann fór at koma aftur í kvøld.",
    "Tey búgva í einum lítlum húsi við sjógvin, og børnini ganga í skúla í Havn.",
    "Vit vita ikki, nær báturin kemur, tí at veðrið hevur verið so ringt alla vikuna.",
]
ICELANDIC = [
    "Jeg hef ekki sjeð hann síðan í gær, en hann sagði, að hann mundi koma aptur í kvöld.",
    "pau búa í litlu húsi við sjóinn, og börnin ganga i skóla í Reykjavík.",
]
OTHERS = SENTENCES | {"faroese": "\n".join(FAROESE)}


def identify(lines):
    return [NAMES[index] if index >= 0 else index for index in identify_lines(PROFILES, lines)]


@pytest.mark.parametrize("model", list_packaged(), ids=NAMES)
def test_each_packaged_profile_has_the_code_on_its_card(model):
    assert model.text_settings.language["codes"] == [model.card["language"]]


@pytest.mark.parametrize("language", sorted(OTHERS.keys() - set(NAMES)))
def test_another_language_is_found_alone_and_within_a_page(language):
    other = OTHERS[language].splitlines()
    french = ["Le conseil municipal se réunira demain soir pour examiner le budget de la ville."] * 4

    assert set(identify(other)) == {FOREIGN}
    assert identify(french + other + french) == ["french"] * 4 + [FOREIGN] * len(other) + ["french"] * 4


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("english", "Thefe veffels muft firft pafs the fouthern coaft, whofe fhoals caufe moft loffes."),
        ("english", "Phosphorylation of the kinase was quantified by immunoblotting in knockout fibroblasts."),
        ("english", "Tbe ship sailed"),
        ("french", "Il eftoit fi fçauant, que les plus fages de fon temps ne pouuoient luy refpondre."),
        ("german", "Vnd als fie folches gefehen hatten, fprachen fie zu jhm, er folte nicht weiter reifen."),
        ("icelandic", "pessi rnaður"),
    ],
)
def test_misread_early_and_short_text_is_in_its_language(name, text):
    assert identify([text]) == [name]


def test_a_list_of_names_keeps_the_language_around_it():
    names = ["Wojciech Szczepanski, Oluwaseun Adeyemi", "Giuseppe Pizzuti, Xiaoqing Zhou, Jyrki Kuusisto"] * 10

    assert set(identify(["The following members were present at the meeting:", *names])) == {"english"}
    assert set(identify([OTHERS["latin"], *names, OTHERS["latin"]])) == {FOREIGN}


def test_a_near_language_is_told_apart_within_a_page():
    assert identify(ICELANDIC * 3 + FAROESE * 2) == ["icelandic"] * 6 + [FOREIGN] * 6


def test_text_without_words_and_with_control_characters():
    assert identify(["1849 - 12", ""]) == [WORDLESS] * 2
    assert identify(["The ship \x00sailed \x9dat \ud800dawn with all \uffffher crew"]) == ["english"]


def test_a_trained_profile_accepts_its_own_language_and_a_merged_one_both():
    profile = build_profile(FAROESE * 5, FAROESE)
    merged = merge_profiles(PROFILES[NAMES.index("icelandic")], profile)

    assert identify_lines([profile], FAROESE + ICELANDIC).tolist() == [0, 0, 0, FOREIGN, FOREIGN]
    assert merged["codes"] == ["fo", "is"] and not identify_lines([merged], FAROESE + ICELANDIC).any()


@pytest.mark.parametrize("name", ["channel", "tagger", "two-passes"])
def test_a_model_of_an_earlier_release_leaves_other_languages_alone(name):
    corrector = Corrector.from_pretrained(Path(__file__).parents[1] / "compatibility/saved" / name, threshold=0)
    english = "the pig is in the pond and turns in it\nthis passion is morning things in print\n" * 3

    assert corrector.correct(english).edits == [] and corrector.correct("pessi rnaður kom heim i gær").edits


@pytest.mark.parametrize(
    ("file", "name"),
    [("overproof-combined_dev_en", "english"), ("impresso-snippets_train_fr", "french"), ("dta19-l2_dev_de", "german")],
)
def test_the_language_of_real_noisy_pages_is_recognized(shared_data, file, name):
    rows = map(json.loads, (shared_data / f"hipe/{file}.jsonl").read_text().splitlines())

    found = [each for row in rows for each in identify(row["ocr_hypothesis"]["transcription_unit"].splitlines())]

    assert found.count(name) >= 0.95 * len(found)


@given(st.lists(st.tuples(*[st.integers(-40, 40)] * 2), min_size=1, max_size=5))
def test_no_choice_of_languages_is_better_than_the_one_found(evidence):
    def rate(path):
        changes = sum(one != other for one, other in pairwise(path))
        costs = language._CHANGE_COST * changes + language._FOREIGN_EDGE_COST * [path[0], path[-1]].count(FOREIGN)
        return sum((*row, 0)[state] for row, state in zip(evidence, path, strict=True)) - costs

    found = language._find_best_path(np.array(evidence, float)).tolist()

    assert rate(found) == max(map(rate, product((0, 1, FOREIGN), repeat=len(evidence))))


@pytest.mark.parametrize("name", ["faroese", "low-german"])
def test_a_near_language_gets_no_model(shared_data, name):
    lines = (shared_data / f"near-languages/{name}.txt").read_text().splitlines()

    assert identify(lines).count(FOREIGN) >= 0.98 * len(lines)


def test_garbled_lines_keep_the_language_of_their_page(shared_data):
    pages = read_texts(shared_data / "other-ocr/polish-europeana.jsonl", "choosing").ocr

    found = [each for page in pages for each in identify(page.splitlines())]

    assert found.count("polish") >= 0.9 * len(found)
