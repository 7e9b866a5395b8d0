import random

import numpy as np
import pytest

from hf_ocrpost import PredictionGuard
from hf_ocrpost.predictions.language import find_languages

GUARD = PredictionGuard()
RIGHT = (
    "The committee met on Monday at the town hall, and heard a report on the condition of the bridge. "
    "Several members spoke against the proposal, which would have been very expensive.\n"
)
NOISY = RIGHT.replace("the ", "tbe ").replace("Mond", "Moud").replace("which", "whicb").replace("been", "becn")
DUTCH = "De vergadering werd op Maandag gehouden, en de voorzitter deelde mede dat de haven niet zoo spoedig gereed is."


@pytest.mark.parametrize("noise", [0, 1, 20])
@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        ("The prisoner was not guilty of theft.", "not ", ""),
        ("He was never seen in that town again.", "never ", ""),
        ("It is said that no money was found on him.", "no ", ""),
        ("The prisoner was guilty of theft.", "was ", "was not "),
        ("The man wore a red coat that day.", "red ", ""),
        ("It was signed by Anna Mawzi in person.", "Mawzi ", ""),
        ("The witness was unable to identify him.", "unable", "able"),
        ("The witness said that she was there.", "she", "he"),
        ("He paid twenty pounds to Mrs. Brown.", "twenty", "thirty"),
        ("He paid twenty pounds to Mrs. Brown.", "Mrs.", "Mr."),
        ("It was on the fifth of June that year.", "June", "July"),
        ("He was found guilty on Monday last.", "Monday", "Sunday"),
        ("He said that the sale was legal in that town.", "legal", "illegal"),
        ("He is now in the house of his father.", "now", "not"),
        ("He said that the damned horse was lame.", "damned", "d*mned"),
        ("They went to a large house by the sea.", "large", "big"),
        ("He hath no other friend in the world.", "hath", "has"),
        ("The colour of the sea was grey that day.", "colour", "color"),
        ("The colour of the sea was grey that day.", "grey", "gray"),
        ("He would shew it to them to-day at noon.", "shew", "show"),
        ("He would shew it to them to-day at noon.", "to-day", "today"),
        ("Our friend Mr. Smyth had come a long way.", "Smyth", "Smith"),
        ("A sad accident occurred on that day.", "accident", "ACCIDENT"),
    ],
)
def test_a_right_word_stays_however_noisy_the_text_around_it_is(text, old, new, noise):
    assert GUARD.correct(NOISY * noise + text, RIGHT * noise + text.replace(old, new)).text == RIGHT * noise + text


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        ("Il étoit venu dans la ville avec son frère, et ne voulait pas partir.", "étoit", "était"),
        ("Il étoit venu dans la ville avec son frère, et ne voulait pas partir.", "pas ", ""),
        ("Er hat die Thür am Montag nicht geöffnet, und ist dann gegangen.", "Thür", "Tür"),
        ("Er hat die Thür am Montag nicht geöffnet, und ist dann gegangen.", "Montag", "Sonntag"),
        (DUTCH, "niet ", ""),
        (DUTCH, "Maandag", "Zondag"),
        (DUTCH, "zoo", "zo"),
        ("Собрание было в понедельник, и председатель не сказал ни слова.", "не ", ""),
        ("委员会在星期一开会，主席说港口还不能使用。", "不", ""),
    ],
)
def test_a_right_word_stays_in_other_languages(text, old, new):
    assert GUARD.correct(text, text.replace(old, new)).edits == []


@pytest.mark.parametrize(
    ("text", "misread", "word"),
    [
        ("The prisoner was charged with stealing a watch.", "pr}s0uer", "prisoner"),
        ("He lived in a small house near the river.", "srnaU", "small"),
        ("He said that he had lost his watch and chain.", "bad", "had"),
        ("Le conseil a décidé de construire une nouvelle école.", "coustrnire", "construire"),
        ("Die Versammlung wurde am Montag im Rathhause gehalten.", "Vcrsammlnng", "Versammlung"),
        (DUTCH, "vergaderiug", "vergadering"),
        (DUTCH, "vo0rz}tter", "voorzitter"),
        ("Sammanträdet hölls på måndagen, och ordföranden talade länge.", "holls", "hölls"),
        ("Собрание было в понедельник, и председатель не сказал ни слова.", "Собранне", "Собрание"),
    ],
)
def test_a_misread_word_is_restored_with_no_other_evidence(text, misread, word):
    assert GUARD.correct(text.replace(word, misread), text).text == text


NOTICE = "It is the best trading place in the market."
MISPRINT = "He begged for a litrle water, and was given some."


@pytest.mark.parametrize(
    ("ocr", "answer"), [(NOTICE.replace("place", "piece"), NOTICE), (MISPRINT.replace("litrle", "little"), MISPRINT)]
)
def test_a_known_word_changes_only_for_a_program_that_corrects_more_than_it_rewrites(ocr, answer):
    rewritten = RIGHT.replace("town", "city").replace("heard", "received").replace("Several", "Many")
    careful = GUARD.correct(NOISY + RIGHT * 2 + ocr, RIGHT * 3 + answer)
    meddling = GUARD.correct(NOISY + RIGHT * 2 + ocr, RIGHT + rewritten * 2 + answer)

    assert careful.text == RIGHT * 3 + answer
    assert meddling.text == GUARD.correct(RIGHT * 3 + ocr, RIGHT * 3 + answer).text == RIGHT * 3 + ocr


def test_a_correction_is_kept_beside_a_word_that_is_dropped_or_added():
    ocr = "The prisoner was not gnilty, and the jury conld agree on that."
    answer = "The prisoner was guilty, and the jury not could agree on that."

    assert GUARD.correct(ocr, answer).text == "The prisoner was not guilty, and the jury could agree on that."


@pytest.mark.parametrize("scrap", ["r", "ly", "rter", "e t", "~x^"])
def test_a_scrap_of_the_next_column_goes_from_a_noisy_text(scrap):
    text = "The miller was found guilty of the theft."

    assert GUARD.correct(NOISY + text.replace("was", f"was {scrap}"), RIGHT + text).text == RIGHT + text


def test_a_word_in_the_middle_of_another_is_a_scrap():
    text = "The man often complained of illness."

    assert GUARD.correct(NOISY + text.replace("com", "com- a "), RIGHT + text).text == RIGHT + text


def test_each_line_is_judged_in_its_own_language():
    french = "Le conseil a décidé de construire une nouvelle école dans la commune, et les travaux ont commencé."
    lines = [RIGHT.strip()] * 3 + [french] * 3 + [DUTCH] * 3

    languages = find_languages(lines)[::3]

    assert [each.knows_words for each in languages] == [True, True, False]
    assert [np.argmin(each.measure_rarity(["which", "dans"])) for each in languages[:2]] == [0, 1]


def test_likelier_misreadings_cost_less_and_none_costs_nothing():
    [english] = find_languages([RIGHT])
    pairs = [("The", "the"), ("tbe", "the"), ("tke", "the"), ("rnan", "man"), ("xqan", "man"), ("", "man")]

    same, common, rare, joined, unrelated, lost = english.cost_misreadings(pairs)

    assert same == 0 < common < rare and joined < unrelated < np.inf and lost > joined


@pytest.mark.parametrize("seed", range(10))
def test_no_dropped_or_shuffled_words_reach_a_correct_text(seed):
    chance, words = random.Random(seed), RIGHT.split()
    for _ in range(4):
        moved = words.pop(chance.randrange(len(words)))
        if chance.random() < 0.5:
            words.insert(chance.randrange(len(words)), moved)

    assert GUARD.correct(RIGHT, " ".join(words)).text == RIGHT
