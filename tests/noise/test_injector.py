import pickle
import subprocess
import sys

import jiwer
import numpy as np
import pytest
from datasets import Dataset, load_from_disk
from datasets.fingerprint import Hasher
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import Levenshtein

from hf_ocrpost.errors import InputError
from hf_ocrpost.noise.confusions import Confusion, ConfusionTable
from hf_ocrpost.noise.injector import ErrorInjector

ROWS = [("p", "þ", 90, 300), ("rn", "m", 30, 600), ("U", "ll", 9, 90), ("   ", " ", 40, 2000), ("", "a", 20, 1500)]
TABLE = ConfusionTable([*(Confusion(*row) for row in ROWS), Confusion("'", "", 9, 12000)], characters=12000)
LINES = [f"þessi maður kallar á þá alla saman í {number}. sinn" for number in range(2000)]
texts = st.lists(st.text(st.sampled_from("þmlla \t\r\n\f\u2028😀\0\ud800"), max_size=200), max_size=8)


def corrupt(lines, table=TABLE, **options):
    return ErrorInjector(table, **options).corrupt(lines, range(len(lines)))


def by_passage(counts):
    return np.reshape(counts, (-1, 20)).sum(axis=1)


@pytest.mark.parametrize("cer", [0.01, 0.03, 0.1])
@pytest.mark.parametrize("weighting", ["frequency", "log10"])
@pytest.mark.parametrize("table", ["icelandic_table", "authors_table"])
def test_the_target_is_met_on_text_of_another_register(request, statutes, table, weighting, cer):
    noisy = corrupt(statutes, request.getfixturevalue(table), cer=cer, weighting=weighting)
    assert jiwer.cer(statutes, noisy) == pytest.approx(cer, rel=0.1)


def test_the_default_level_is_the_tables_own():
    table = ConfusionTable(TABLE, characters=4000)
    assert jiwer.cer(LINES, corrupt(LINES, table)) == pytest.approx(table.cer, rel=0.1)


def test_a_whole_document_in_one_row_is_on_target():
    document = " ".join(LINES)
    [noisy] = corrupt([document], cer=0.05, variation=0)
    assert Levenshtein.distance(document, noisy, score_hint=32) / len(document) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(("weighting", "ratio"), [("frequency", 10), ("log10", 1.5)])
@pytest.mark.parametrize("opportunities", [(300_000, 100_000), (None, None)])
def test_weighting_sets_how_much_commoner_a_common_confusion_is(weighting, ratio, opportunities):
    table = ConfusionTable([Confusion("X", "a", 1000, opportunities[0]), Confusion("Y", "b", 100, opportunities[1])])
    noisy = "".join(corrupt(["aaab" * 30] * 4000, table, cer=0.02, weighting=weighting, variation=0))
    assert noisy.count("X") / noisy.count("Y") == pytest.approx(ratio, rel=0.1)


def test_confusions_land_only_on_their_truth():
    table = ConfusionTable([Confusion("U", "ll", 5, 10), Confusion("  ", " ", 5, 10)])
    noisy = corrupt(LINES, table, cer=0.1)
    assert noisy != LINES
    assert [line.replace("U", "ll").replace("  ", " ") for line in noisy] == LINES


def test_spaces_are_dropped_and_added_when_the_table_has_no_space_errors():
    noisy = corrupt(LINES, ConfusionTable([Confusion("p", "þ", 50)]))
    assert {-1, 1} <= {after.count(" ") - before.count(" ") for before, after in zip(LINES, noisy, strict=True)}


def test_passages_range_from_nearly_clean_to_very_noisy():
    def levels(variation):
        edits = by_passage(list(map(Levenshtein.distance, LINES, corrupt(LINES, cer=0.05, variation=variation))))
        return edits / edits.mean()

    assert (levels(1) < 0.3).mean() > 0.15
    assert levels(1).max() > 3
    assert 0.4 < levels(0).min() < levels(0).max() < 1.7


def test_passages_have_different_mixes_of_confusions():
    table = ConfusionTable([Confusion("X", "a", 5, 50), Confusion("Y", "a", 5, 50)])

    def spread(variation):
        noisy = corrupt(["a" * 100] * 2000, table, cer=0.1, variation=variation)
        x, y = (by_passage([line.count(letter) for line in noisy]) for letter in "XY")
        return np.std(x[x + y > 100] / (x + y)[x + y > 100])

    assert spread(1) > 4 * spread(0)


@given(texts)
def test_rate_zero_changes_nothing(lines):
    assert corrupt(lines, cer=0) == lines


@given(texts, st.integers())
def test_line_ends_and_blank_lines_stay(lines, seed):
    def layout(text):
        return [(bool(line.strip()), line.removeprefix(line.splitlines()[0])) for line in text.splitlines(True)]

    table = ConfusionTable([*TABLE, Confusion("\n", "m", 500, 600), Confusion("", "\n", 500, 600)])
    assert list(map(layout, corrupt(lines, table, cer=0.5, seed=seed))) == list(map(layout, lines))


def test_the_only_character_left_on_a_line_is_never_deleted():
    assert corrupt(["a"] * 200, ConfusionTable([Confusion("", "a", 5, 5)]), cer=0.5) == ["a"] * 200


def test_text_can_grow_many_times_over():
    noisy = corrupt(["a"] * 2000, ConfusionTable([Confusion("b" * 50, "a", 5, 5), Confusion("", " ", 1, 9)]), cer=0.5)
    assert set(noisy) == {"a", "b" * 50}


@given(texts, st.lists(st.integers(0, 40) | st.integers(0, 10**12), min_size=8, max_size=8))
def test_a_row_gets_the_same_noise_alone_as_in_a_batch(lines, indices):
    injector = ErrorInjector(TABLE, cer=0.2)
    alone = [injector.corrupt([line], [index])[0] for line, index in zip(lines, indices, strict=False)]
    assert injector.corrupt(lines, indices[: len(lines)]) == alone


@pytest.mark.slow
def test_batch_size_processes_and_streaming_give_the_same_rows():
    clean, injector = Dataset.from_dict({"text": LINES[:200]}), ErrorInjector(TABLE)
    expected = [{"ocr": o, "truth": t} for o, t in zip(corrupt(LINES[:200]), LINES, strict=False)]
    options = {"batched": True, "with_indices": True, "remove_columns": ["text"]}
    assert list(clean.map(injector, batch_size=7, **options)) == expected
    assert list(clean.map(injector, num_proc=2, **options)) == expected
    assert list(clean.to_iterable_dataset(num_shards=3).map(injector, batch_size=33, **options)) == expected


def test_each_epoch_and_seed_has_its_own_noise():
    injector = ErrorInjector(TABLE)
    first = injector.corrupt(LINES, range(len(LINES)))
    second = injector.for_epoch(1).corrupt(LINES, range(len(LINES)))
    assert first != second != corrupt(LINES, seed=1) != first
    assert injector.corrupt(LINES, range(len(LINES))) == first


def test_the_fingerprint_changes_with_every_setting():
    changes = [{}, {"cer": 0.2}, {"weighting": "log10"}, {"variation": 0}, {"seed": 1}]
    injectors = [ErrorInjector(TABLE, **{"cer": 0.1} | change) for change in [*changes, {"text_column": "line"}]]
    injectors.append(injectors[0].for_epoch(1))
    injectors.append(ErrorInjector(ConfusionTable(list(TABLE)[1:], characters=12000), cer=0.1))
    assert len(set(map(Hasher.hash, injectors))) == len(injectors)


def test_the_fingerprint_is_unchanged_by_use_pickling_and_copying():
    used = ErrorInjector(TABLE)
    used.corrupt(LINES[:1], [0])
    same = [used, pickle.loads(pickle.dumps(used)), used.for_epoch(3).for_epoch(0), ErrorInjector(TABLE)]
    assert len(set(map(Hasher.hash, same))) == 1


def test_a_second_map_is_read_from_the_cache(tmp_path):
    Dataset.from_dict({"text": LINES[:50]}).save_to_disk(tmp_path)

    def cache_files(injector):
        return load_from_disk(tmp_path).map(injector, batched=True, with_indices=True).cache_files

    assert cache_files(ErrorInjector(TABLE)) == cache_files(ErrorInjector(TABLE))
    assert cache_files(ErrorInjector(TABLE)) != cache_files(ErrorInjector(TABLE).for_epoch(1))


def test_importing_does_not_load_the_compiler():
    code = "import sys, hf_ocrpost.noise.injector; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ErrorInjector("table.tsv"), "ConfusionTable.load"),
        (lambda: ErrorInjector(ConfusionTable([]), cer=0.03), "empty table"),
        (lambda: ErrorInjector(TABLE, cer=3), "for 3%, give 0.03"),
        (lambda: ErrorInjector(TABLE, cer=float("nan")), "found nan"),
        (lambda: ErrorInjector(TABLE, weighting="log"), "found 'log'"),
        (lambda: ErrorInjector(TABLE, variation=-1), "variation"),
        (lambda: ErrorInjector(TABLE, seed=None), "seed"),
        (lambda: ErrorInjector(TABLE)({"text": ["a"]}), "with_indices=True"),
        (lambda: ErrorInjector(TABLE)({"text": "a"}, 0), "batched=True"),
        (lambda: ErrorInjector(TABLE)({"line": ["a"]}, [0]), r"found \['line'\]"),
        (lambda: ErrorInjector(TABLE)({"text": [None]}, [0]), "found None"),
        (lambda: ErrorInjector(TABLE).corrupt("ab", [0, 1]), "one string"),
        (lambda: ErrorInjector(TABLE).corrupt(["a"], [0, 1]), "an index for each"),
    ],
)
def test_bad_arguments_get_specific_errors(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_space_errors_join_and_split_words_and_change_nothing_else():
    lines = ["hann kom heim í gær og fór þaðan aftur"] * 500
    injector = ErrorInjector(ConfusionTable(()), cer=0, space_errors=0.05)

    noisy = injector.corrupt(lines, range(500))

    assert {line.replace(" ", "") for line in noisy} == {lines[0].replace(" ", "")}
    assert sum("hannkom" in line for line in noisy) in range(10, 45) and any("þa ðan" in line for line in noisy)
    assert injector.corrupt(lines[7:8], [7]) == noisy[7:8]
