import pytest
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.data.splits import split_pairs
from hf_ocrpost.errors import InputError


def numbered(*sizes):
    documents = [f"d{index}" for index, size in enumerate(sizes) for _ in range(size)]
    return Dataset.from_dict({"row": list(range(len(documents))), "document": documents})


@given(st.lists(st.integers(1, 200), min_size=1, max_size=12).filter(lambda s: sum(s) > 1), st.floats(0.01, 0.99))
def test_the_sets_partition_the_rows_and_each_document_is_contiguous(sizes, share):
    train, validation = (part.to_dict() for part in split_pairs(numbered(*sizes), validation_share=share))
    assert sorted(train["row"] + validation["row"]) == list(range(sum(sizes)))
    assert set(train["document"]).isdisjoint(validation["document"])
    for part in (train, validation):
        assert part["row"] and part["row"] == sorted(part["row"])
        for index in range(1, len(part["row"])):
            if part["document"][index - 1] == part["document"][index]:
                assert part["row"][index - 1] + 1 == part["row"][index]


def test_whole_documents_are_held_out_by_seed():
    pairs = numbered(*[20] * 30)
    first, again, other = (split_pairs(pairs, seed=seed)[1].to_dict() for seed in (0, 0, 1))
    assert first == again != other
    assert len(first["row"]) == 60
    assert len(set(first["document"]) & set(pairs["document"])) == 3


@pytest.mark.parametrize("sizes", [(1000,), (500, 500), (900, *[10] * 10)])
def test_blocks_are_held_out_where_documents_cannot_be(sizes):
    _, validation = split_pairs(numbered(*sizes))
    assert len(validation) == 100
    assert validation["row"][0] < 250
    assert validation["row"][-1] >= 750


def test_rows_without_documents_are_split_in_their_present_order():
    train, validation = split_pairs(numbered(40).remove_columns("document").select(range(39, -1, -1)))
    assert (len(train), len(validation)) == (36, 4)
    assert validation["row"] == list(range(validation["row"][0], validation["row"][0] - 4, -1))


def test_the_validation_set_has_a_maximum_size():
    assert len(split_pairs(numbered(30_000), validation_share=0.5)[1]) == 8000


@pytest.mark.parametrize(
    ("rows", "fraction", "message"),
    [(1, 0.1, "at least 2 pairs"), (10, 0, "0 and 1, found 0"), (10, 1, "0 and 1, found 1")],
)
def test_what_cannot_be_split_is_refused(rows, fraction, message):
    with pytest.raises(InputError):
        split_pairs(numbered(rows), validation_share=fraction)
