from itertools import pairwise
from statistics import fmean

import numpy as np
import pytest
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.wrapping import LineWrapper

SENTENCES = ["Winter weather delayed the delivery of paper to several remote printers."] * 300


def broken_words(lines, hyphen="-"):
    return {line.split()[-1] + after.split()[0] for line, after in pairwise(lines) if line.endswith(hyphen)}


@given(
    st.lists(st.text(st.sampled_from("aaetnrİ\u0301字.   \t\n"), max_size=120), max_size=6),
    st.integers(4, 40),
    st.sampled_from([0, 0.3, 1]),
)
def test_lines_fit_and_no_character_is_lost(rows, width, hyphenation):
    lines = LineWrapper(width=width, hyphenation=hyphenation).wrap(rows, 0)
    assert all(0 < len(line) <= width and "\n" not in line for line in lines)
    assert "".join("".join(line.removesuffix("-") for line in lines).split()) == "".join("".join(rows).split())


def test_without_hyphenation_words_stay_whole():
    assert " ".join(LineWrapper(width=30, hyphenation=0).wrap(SENTENCES, 0)) == " ".join(SENTENCES)


def test_words_are_broken_between_syllables_as_often_as_asked():
    lines = LineWrapper(width=32, hyphenation=0.2).wrap(SENTENCES, 0)
    assert fmean(line.endswith("-") for line in lines) == pytest.approx(0.2, abs=0.04)
    assert broken_words(lines) & {"Win-ter", "pa-per", "re-mote", "prin-ters."}
    assert not broken_words(lines) & {"Wi-nter", "Wint-er", "pap-er", "pr-inters."}


def test_sentences_run_on_until_a_blank_row():
    assert LineWrapper(width=40).wrap(["One.", "Two.", "", "Three."], 0) == ["One. Two.", "Three."]


def test_the_hyphen_and_the_breaks_are_learned():
    wrapper = LineWrapper.from_pairs({"truth": ["og svo kom hér spurning¬", "unni var ekki svarað þá"] * 50})
    lines = wrapper.wrap([f"þá var {number**3}. spurningunni svarað" for number in range(200)], 0)
    assert "spurning¬unni" in broken_words(lines, "¬")
    assert not broken_words(lines, "¬") & {"spurnin¬gunni", "spur¬ningunni"}


def test_each_passage_takes_the_width_of_one_document():
    pairs = {"truth": ["x" * 25] * 30 + ["x" * 70] * 30, "document": ["narrow"] * 30 + ["wide"] * 30}

    def widths(seed):
        wrapper = LineWrapper.from_pairs(pairs, seed=seed)
        return [max(map(len, wrapper.wrap(["x" * 500], index))) for index in range(30)]

    assert set(widths(0)) == {25, 70}
    assert widths(0) == widths(0) != widths(1)


def test_wrapped_text_looks_like_the_real_lines(icelandic_pairs, statutes):
    wrapper = LineWrapper.from_pairs(icelandic_pairs)
    made = [line for start in range(0, len(statutes), 10) for line in wrapper.wrap(statutes[start : start + 10], start)]
    real = [line for line in icelandic_pairs["truth"][:] if line.strip()]
    assert fmean(map(len, made)) == pytest.approx(fmean(map(len, real)), rel=0.1)
    hyphenated = [fmean(line.endswith("-") for line in lines) for lines in (made, real)]
    assert hyphenated[0] == pytest.approx(hyphenated[1], rel=0.25)


@pytest.mark.parametrize("paragraph_lines", [5, 20])
def test_short_lines_are_as_common_as_in_the_real_text(paragraph_lines):
    wrapper = LineWrapper.from_pairs({"truth": (["x" * 50] * (paragraph_lines - 1) + ["end."]) * 10})
    lines = wrapper.wrap(["It is " + "so " * (number * 7 % 31) + "far." for number in range(3000)], 0)
    assert fmean(len(line) < 35 for line in lines) == pytest.approx(1 / paragraph_lines, rel=0.25)


def test_mapping_gives_a_row_for_each_line_whatever_the_batch_size():
    clean = Dataset.from_dict({"text": SENTENCES[:20], "source": list(range(20))})
    wrapper = LineWrapper(width=30, hyphenation=0.5)
    expected = [{"text": line, "source": row} for row in range(20) for line in wrapper.wrap([SENTENCES[row]], row)]
    assert len(expected) > 40
    assert list(clean.map(wrapper, batched=True, with_indices=True)) == expected
    assert list(clean.to_iterable_dataset().map(wrapper, batched=True, with_indices=True, batch_size=3)) == expected


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: LineWrapper(width=0), "found 0"),
        (lambda: LineWrapper(hyphenation=15), "give 0.15"),
        (lambda: LineWrapper().wrap("some text", 0), "one string"),
        (lambda: LineWrapper.from_pairs({"truth": ["", " "]}), "none with text"),
    ],
)
def test_bad_arguments_get_specific_errors(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_numpys_numbers_are_numbers():
    wrapper = LineWrapper(width=np.int64(5), hyphenation=np.float32(0))

    assert wrapper.wrap(["one two"], 0) == ["one", "two"]
