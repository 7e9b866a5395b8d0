"""Tables of many blocks and sections."""

import csv
import io
import json
from pathlib import Path

import pyarrow.parquet
import pytest

from hf_ocrpost import InputError
from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.documents import sources
from hf_ocrpost.documents.document import ReadOptions
from hf_ocrpost.documents.registry import open_document
from hf_ocrpost.documents.tables import base, parquet
from hf_ocrpost.jobs import correcting, step
from hf_ocrpost.text import passages

TEXTS = [f'pessi "rnaður", {n}\nog pað var gott veður' if n % 7 else "" for n in range(120)]


def save(suffix, texts):
    rows = [{"id": str(n), "text": text} for n, text in enumerate(texts)]
    if suffix == ".parquet":
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), saved := io.BytesIO(), compression="zstd")
        return saved.getvalue()
    if suffix in (".jsonl", ".json"):
        return "".join(json.dumps(row, indent=1 if suffix == ".json" else None) + "\r\n" for row in rows).encode()
    writer = csv.writer(text := io.StringIO(), delimiter="," if suffix == ".csv" else "\t")
    writer.writerows([rows[0], *(row.values() for row in rows)])
    return text.getvalue().encode()


@pytest.fixture
def small_pieces(monkeypatch):
    for module, name, value in [
        (passages, "CHUNK_CHARACTERS", 700),
        (correcting, "CHUNK_CHARACTERS", 700),
        (step, "BATCH_CHARACTERS", 200),
        (sources, "BLOCK_BYTES", 257),
        (base, "BLOCK_CHARACTERS", 300),
        (parquet, "_BLOCK_ROWS", 9),
        (parquet, "_GROUP_BYTES", 2000),
    ]:
        monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".jsonl", ".json", ".parquet"])
def test_a_table_resumes_and_gets_the_edits_of_its_text(small_pieces, correct, put, model_inputs, monkeypatch, suffix):
    lines = iter(correct(put("t.txt", "\n".join(TEXTS) + "\n")).stdout.decode().split("\n"))
    expected = ["\n".join(next(lines) for _ in text.split("\n")) for text in TEXTS]
    sections, correct_many = len(model_inputs), Corrector.correct_many
    arguments = put(f"t{suffix}", save(suffix, TEXTS)), "--column", "text", "-o", f"out{suffix}", "--edits", "e.jsonl"
    model_inputs.clear()

    def interrupt(corrector, texts):
        if len(model_inputs) == 3:
            raise KeyboardInterrupt
        return correct_many(corrector, texts)

    with monkeypatch.context() as patched:
        patched.setattr(Corrector, "correct_many", interrupt)
        assert correct(*arguments).status == 130 and not Path(f"out{suffix}").exists()
    done = correct(*arguments)

    assert (done.status, len(model_inputs)) == (0, sections) and sections > 4 and expected != TEXTS
    if suffix == ".parquet":
        file = pyarrow.parquet.ParquetFile("out.parquet")
        assert file.read().to_pydict() == {"id": list(map(str, range(120))), "text": expected}
        assert file.metadata.num_row_groups > 1 and file.metadata.row_group(0).column(0).compression == "ZSTD"
    else:
        assert Path(f"out{suffix}").read_bytes() == save(suffix, expected)
    last = json.loads(Path("e.jsonl").read_bytes().splitlines()[-1])
    assert last["line"] == {".jsonl": 119, ".json": 4 * 118 + 3, ".parquet": 119}.get(suffix, 120 + 101)


@pytest.mark.parametrize(
    ("suffix", "row", "message"),
    [(".csv", b"1,2,3\n", "2 cells on line 224"), (".jsonl", b'{"text": x}\n', "line 121 of")],
)
def test_a_late_mistake_is_found_before_the_model_runs(small_pieces, correct, put, model_inputs, suffix, row, message):
    path = put(f"t{suffix}", save(suffix, TEXTS) + row + save(suffix, TEXTS))

    assert message in correct(path, "--column", "text").refusal
    assert model_inputs == []


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_table_that_changes_between_two_readings_fails(small_pieces, put, suffix):
    path = put(f"t{suffix}", save(suffix, TEXTS))

    document = open_document(path, ReadOptions(column="text"))
    path.write_bytes(save(suffix, TEXTS[:50]))

    with pytest.raises(InputError, match="changed while it was being read"):
        list(document.chunks())
