from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.endpoint.cutting import cut_passages, halve

PIECES = st.lists(st.sampled_from(["word", " ", "\n", "\n\n", ". ", ".\n", "re-\n", "e\u0301", "字。", "x" * 50]))


@given(PIECES.map("".join), st.integers(10, 100))
def test_passages_add_up_to_the_text_and_keep_to_the_limit(text, limit):
    passages = cut_passages(text, limit)

    assert "".join(passages) == text and max(map(len, passages)) <= limit
    assert not any(passage.startswith("\u0301") for passage in passages)


def test_a_text_is_cut_between_sentences_and_leaves_no_scrap():
    text = "The committee met on Monday and\nheard a long re-\nport on the harbour.\n" * 30

    passages = cut_passages(text, 2000)

    assert [passage[-9:] for passage in passages] == ["harbour.\n"] * 2 and min(map(len, passages)) > 900


def test_a_divided_word_stays_together():
    assert [half[-1] for half in halve("port of a long re-\n" * 20)] == [" ", "\n"]
