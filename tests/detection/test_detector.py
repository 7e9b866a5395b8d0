import unicodedata
from dataclasses import replace
from unittest.mock import Mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_ocrpost import Corrector, Detector, InputError
from hf_ocrpost.detection.evaluation import score_detection

LINE = "pessi maður kom heim í gær og pað var gott veður"
CORRECTED_ENGLISH = """The prisoner was then brought up before the magistrates, and charged with having
stolen a quantity of wearing apparel from the ;'s of Mr. Jones. He had been seen neat the
door on Monday night. He said that he bought them from a mail in Holloway-toad, I he next day"""
PIECES = ["pessi", "rnaður", "kom", "i", "gær", "1904", "λ", "i\u0301", "-", " ", "  ", "\n", "\r\n", "\t", "\f", "\0"]


@pytest.fixture(scope="module")
def corrector(fitted_channel):
    return Corrector.from_pretrained(fitted_channel)


@pytest.fixture(scope="module")
def detector(fitted_channel):
    return Detector.from_pretrained(fitted_channel)


def test_wrong_words_are_flagged_with_their_truth_first(detector):
    suspects = detector.detect(LINE)

    assert [(each.text, each.candidates[0].text) for each in suspects] == [("pessi", "þessi"), ("pað", "það")]
    assert all(each.probability > 0.8 for each in suspects)


def test_every_family_detects_with_or_without_a_fitted_detector(any_model, make_pairs):
    scores = score_detection(Detector.from_pretrained(any_model), make_pairs(60, seed=5))

    assert scores.precision > 0.8 and scores.recall > 0.3


def test_fitting_finds_errors_that_the_model_cannot_correct(fitted_channel, detector):
    unknown = "hann fór þaðan um morgjfninn með pósti"
    unfitted = Corrector.from_pretrained(fitted_channel)
    unfitted.system = replace(unfitted.system, settings=replace(unfitted.system.settings, detection=None))

    assert unfitted.correct(unknown).text == unknown
    assert [each.text for each in detector.detect(unknown)] == ["morgjfninn"]
    assert Detector(unfitted).detect(unknown) == []


def test_a_higher_threshold_flags_fewer(corrector, make_pairs):
    text = "\n".join(make_pairs(30, seed=6)["ocr"])
    counts = [len(Detector(corrector, threshold=level).detect(text)) for level in (0, 0.5, 1)]

    assert counts[0] > counts[1] > counts[2] == 0


@given(st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
@settings(max_examples=40)
def test_suspects_are_whole_words_in_order_with_probabilities(corrector, text):
    suspects = Detector(corrector, threshold=0).detect(text)

    words = iter(text.split())
    assert all(word in words for each in suspects for word in each.text.split())
    for each in suspects:
        shares = [share for _, share in each.candidates]
        assert text[each.start : each.end] == each.text
        assert shares == sorted(shares, reverse=True) and sum(shares) <= each.probability + 1e-9 <= 1 + 1e-9


def test_only_what_could_be_changed_is_flagged(corrector):
    suspects = Detector(corrector, threshold=0).detect("hann kom 1904 heim λόγος www.pessi.is í gær og var")

    assert [each.text for each in suspects] == ["hann", "kom", "heim", "í", "gær", "og", "var"]


def test_a_lone_one_is_flagged_where_it_stands_for_a_word():
    detector = Detector.from_pretrained("english")

    suspects = detector.detect("When 1 came home, 1 am sorry to say, it was late. See page 1 of the 12 letters.")

    assert [(each.start, each.candidates[0].text) for each in suspects] == [(5, "I"), (18, "I")]


@pytest.mark.parametrize("is_fitted", [True, False])
def test_errors_that_correct_leaves_are_flagged_though_their_probabilities_are_low(is_fitted):
    system = Corrector.from_pretrained("english").system
    corrector = Corrector(system if is_fitted else replace(system, settings=replace(system.settings, detection=None)))
    detector = Detector(corrector)

    flagged = {each.text: each.probability for each in detector.detect(CORRECTED_ENGLISH)}

    assert corrector.correct(CORRECTED_ENGLISH).text == CORRECTED_ENGLISH
    assert flagged[";'s"] < detector.threshold and "prisoner" not in flagged


def test_raw_ocr_is_searched_once(monkeypatch):
    detector = Detector.from_pretrained("icelandic")
    first = detector.corrector.system.proposer.first
    monkeypatch.setattr(first, "decode", decode := Mock(wraps=first.decode))

    assert detector.detect(LINE) and decode.call_count == 1


def test_decomposed_text_keeps_its_offsets(detector):
    text = unicodedata.normalize("NFD", "í gær fór pessi maður")

    assert [(each.start, each.text) for each in detector.detect(text)] == [(text.index("pessi"), "pessi")]


def test_given_spans_get_candidates_and_grow_to_whole_words(detector):
    suspects = detector.suggest(LINE, [(31, 32), (0, 5), (5, 6)])

    assert [(each.text, each.candidates[0].text) for each in suspects] == [("pessi", "þessi"), ("pað", "það")]


def test_mistakes_are_explained(corrector, detector):
    for mistake, message in (
        (lambda: detector.detect(None), "text, found NoneType"),
        (lambda: Detector("x"), "a Corrector, found str"),
        (lambda: Detector(corrector, threshold=2), "threshold to be from 0 to 1"),
    ):
        with pytest.raises(InputError, match=message):
            mistake()
