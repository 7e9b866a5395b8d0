import gc
import json
import random
import re
import tracemalloc
from collections import Counter

import pytest
from datasets import Dataset

from hf_ocrpost import InputError, load_text
from hf_ocrpost.data import clean
from hf_ocrpost.training.data import corpus
from hf_ocrpost.training.data.corpus import read_corpora
from hf_ocrpost.training.data.pairs import to_documents
from hf_ocrpost.training.data.training_data import TrainingData

LINES = 20_000
SAMPLE = 100_000


@pytest.fixture(autouse=True)
def small_limits(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(clean, "BLOCK_SIZE", 4001)
    monkeypatch.setattr("hf_ocrpost.documents.tables.json_rows.PART_CHARACTERS", 4001)
    monkeypatch.setattr(corpus, "SAMPLE_CHARACTERS", SAMPLE)


def numbered(count=LINES):
    return [f"þessi lína er númer {number} og ekki önnur" for number in range(count)]


def numbers_in(text):
    return {int(number) for number in re.findall(r"númer (\d+) og", text)}


def saved(lines, kind, folder):
    path = folder / f"clean.{kind}"
    if kind == "jsonl":
        path.write_text("".join(json.dumps({"id": 1, "text": line}) + "\n" for line in lines))
    elif kind in ("parquet", "csv", "saved", "iterable"):
        rows = Dataset.from_dict({"id": range(len(lines)), "text": lines})
        if kind == "iterable":
            return rows.to_iterable_dataset()
        {"parquet": rows.to_parquet, "csv": rows.to_csv, "saved": rows.save_to_disk}[kind](path)
    else:
        path.write_text("\r\n \r\n".join(lines), encoding=kind)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["utf-8", "utf-8-sig", "utf-16", "jsonl", "parquet", "csv", "saved", "iterable"])
def test_a_large_corpus_is_on_disk_whole_until_it_is_dropped(tmp_path, kind):
    lines = numbered(4000)

    [read] = read_corpora(saved(lines, kind, tmp_path), tmp_path)

    assert read.file.read_bytes().decode().splitlines() == lines and read.characters == len("\n".join(lines))
    del read
    gc.collect()
    assert not list(tmp_path.glob(".clean-text-*"))


@pytest.mark.parametrize("kind", ["utf-8", "jsonl", "parquet", "saved"])
def test_memory_does_not_follow_the_size_of_the_corpus(tmp_path, kind):
    source = saved([line * 5 for line in numbered()], kind, tmp_path)
    (tmp_path / "first").mkdir()
    load_text(saved(["What is imported on first use does not count."], kind, tmp_path / "first"))

    tracemalloc.start()
    [read] = read_corpora(source, tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < read.size * 0.6


def test_the_sample_is_even_and_passages_come_from_beyond_it(make_pairs, tmp_path):
    large, small = saved(numbered(), "utf-8", tmp_path), Dataset.from_dict({"text": ["alfa beta"] * 9000})
    settings = {"injector": None, "unrelated_lines": None, "seed": 0}
    training_data = TrainingData(to_documents(make_pairs(50)), read_corpora([large, small], tmp_path), **settings)

    sample = training_data.clean[0].text
    passages = [" ".join(pair.truth for pair in training_data.injected_passage(number)) for number in range(400)]

    assert 0.8 * SAMPLE < len(sample) <= SAMPLE and training_data.clean[1].text == "\n".join(small["text"])
    assert {word for word in sample.split() if not word.isdigit()} == set(numbered(1)[0].split()) - {"0"}
    drawn = numbers_in(" ".join(passages))
    for numbers, evenness in ((numbers_in(sample), 0.9), (drawn, 0.5)):
        quarters = Counter(4 * number // LINES for number in numbers)
        assert len(quarters) == 4 and min(quarters.values()) > evenness * max(quarters.values())
    assert len(drawn - numbers_in(sample)) > 0.8 * len(drawn)
    # By the sizes of the sources a tenth, and by those of their samples a half.
    assert sum("alfa" in passage for passage in passages) == pytest.approx(40, abs=20)


def test_a_change_outside_the_sample_is_noticed(tmp_path):
    lines = numbered()
    [before] = read_corpora(saved(lines, "utf-8", tmp_path), None)
    lines[-1] = lines[-1].replace("ekki", "EKKI")

    [after] = read_corpora(saved(lines, "utf-8", tmp_path), None)

    assert before.sample == after.sample and before.digest != after.digest


def test_text_without_spaces_or_line_ends_is_still_drawn_from(tmp_path):
    [read] = read_corpora(saved(["漢字" * SAMPLE], "utf-8", tmp_path), tmp_path)

    assert len(read.sample.text) > 0.8 * SAMPLE and set(read.excerpt(random.Random(0), 50)) - {"\n"} == set("漢字")


@pytest.mark.parametrize(
    ("kind", "damage", "message"),
    [("utf-8", b"\xff and on", "byte 0xFF on line 7999;"), ("jsonl", b"{oops", "on line 4001 of")],
)
def test_damage_far_into_a_file_is_explained_and_leaves_no_copy(tmp_path, kind, damage, message):
    path = saved(numbered(4000), kind, tmp_path)
    path.write_bytes(path.read_bytes() + damage)

    with pytest.raises(InputError, match=message):
        read_corpora(path, tmp_path)

    assert list(tmp_path.iterdir()) == [path]
