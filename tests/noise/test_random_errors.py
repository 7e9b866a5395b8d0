import pytest
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import Levenshtein

from hf_ocrpost import InputError, RandomInjector

ALPHABET = "abcdefghijklmnopqrstuvwxyzåäö"


@pytest.mark.parametrize("word", ["joki", "lukuvuoden"])
def test_each_action_is_as_likely_as_the_rate_times_the_length(word):
    noisy = RandomInjector(ALPHABET).corrupt([word] * 4000, range(4000))

    deleted, n = 0.07 * len(word), len(word)
    shorter = deleted * (1 - 0.07 * (n - 1))
    longer = (1 - deleted) * 0.07 * n
    assert sum(len(each) < n for each in noisy) / 4000 == pytest.approx(shorter, abs=0.025)
    assert sum(len(each) > n for each in noisy) / 4000 == pytest.approx(longer, abs=0.025)
    assert noisy.count(word) / 4000 == pytest.approx((1 - deleted) ** 3, abs=0.025)


@given(st.text("abÄ7.- \t\n", max_size=40), st.integers(0, 99))
def test_only_letters_of_the_alphabet_change_and_every_word_stays(text, index):
    [noisy] = RandomInjector("abc", rate=1).corrupt([text], [index])

    others = str.maketrans("", "", "abc")
    assert noisy.translate(others) == text.translate(others)
    assert all(Levenshtein.distance(*words) <= 3 for words in zip(noisy.split(), text.split(), strict=True))


def test_a_rows_errors_depend_on_its_index_seed_and_epoch_and_not_on_its_batch():
    clean, injector = Dataset.from_dict({"text": ["joki virtaa mereen"] * 20}), RandomInjector(ALPHABET)

    def noise(injector, size=20):
        return clean.map(injector, batched=True, with_indices=True, batch_size=size)["ocr"][:]

    assert noise(injector) == noise(injector, 3) and len(set(noise(injector))) > 15
    assert noise(injector.for_epoch(1)) != noise(injector) != noise(RandomInjector(ALPHABET, seed=1))


@pytest.mark.parametrize(
    ("alphabet", "rate", "message"),
    [
        ("", 0.07, "two or more letters, found ''"),
        ("aa", 0.07, "two or more letters, found 'aa'"),
        ("a b", 0.07, "two or more letters, found 'a b'"),
        (0.07, 0.07, "two or more letters, found 0.07"),
        ("ab", 7, "expected rate .*found 7"),
    ],
)
def test_bad_settings_are_refused(alphabet, rate, message):
    with pytest.raises(InputError, match=message):
        RandomInjector(alphabet, rate=rate)
