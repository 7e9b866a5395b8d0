import csv
import io
import json
import tempfile
from pathlib import Path
from unittest.mock import patch

import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.documents.document import ReadOptions
from hf_ocrpost.documents.registry import open_document
from hf_ocrpost.documents.tables import base
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.edits import Edit

ROWS = st.lists(st.tuples(*[st.text('apþ ,;"\n\\').map("x{}".format)] * 3), min_size=1, max_size=5)


def read(data, suffix, column="text"):
    folder = tempfile.TemporaryDirectory()
    (path := Path(folder.name, f"t{suffix}")).write_bytes(data)
    document = open_document(path, ReadOptions(column=column))
    document.folder = folder
    return document


def replaced(document, after):
    """The new file and the edits that were made, which are the same if the table is read a row at a time."""

    def write():
        corrected = [
            (chunk, [Edit(i, i + 1, "p", after) for i, char in enumerate(chunk.text) if char == "p"])
            for chunk in document.chunks()
        ]
        changes, output = [], io.BytesIO()
        document.write(output, corrected, changes.append)
        return output.getvalue(), changes

    whole = write()
    with patch.object(base, "BLOCK_CHARACTERS", 1):
        assert write() == whole
    return whole


@pytest.mark.parametrize(
    ("suffix", "saved"),
    [
        (".csv", "id,text,note\n007,@að,p\nNA,null,\n"),
        (".csv", '\ufeffsep=;\r\nText\r\n\r\n;TEXT;note\r\n"p";"@að ""er""";1.10\r\n;;\r\np\r\np;@ó;p'),
        (".csv", 'id, text\rp, "@að, er"\rp, @ó\r'),
        (".csv", "text\n@að, og @ó\n\f\n@ú\n\x1a"),
        (".tsv", 'note\ttext\n"p\t"@að\np"\t@ó" er\n'),
        (".tsv", 'note\ttext\np\t"@að\n@ó"\n'),
        ("", "text\tnote\n@að\tp\n"),
        (".jsonl", '{"n":1.10,"Text" :"@að","p":{"text":"p"}}\r\n\r\n{"text": null}\n{"text": 7}\n{"p": "p"}'),
        (".json", '[\n  {"text": ["@að", "@ó"], "p": NaN},\n  {"text": "@ú"}\n]\n'),
        ("", '{"text": "@að"}'),
    ],
)
def test_only_the_column_changes_to_the_byte(suffix, saved):
    data, _ = replaced(read(saved.replace("@", "p").encode(), suffix), "þ")

    assert data.decode() == saved.replace("@", "þ")


@given(ROWS, st.sampled_from(",;"), st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), st.text('þ,;" ', max_size=2))
def test_a_csv_reader_finds_the_edits_and_nothing_else(rows, delimiter, quoting, after):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, quoting=quoting).writerows([("a", "text", "b"), *rows])

    data, _ = replaced(read(file.getvalue().encode(), ".csv"), after)

    _, *found = csv.reader(io.StringIO(data.decode(), newline=""), delimiter=delimiter)
    assert found == [[a, text.replace("p", after), b] for a, text, b in rows]


@given(ROWS, st.booleans(), st.text('þ"\\', max_size=2))
def test_a_json_reader_finds_the_edits_and_nothing_else(rows, escaped, after):
    def saved(rows):
        objects = (dict(zip(("á", "text", "b"), row, strict=True)) for row in rows)
        return "\n".join(json.dumps(each, ensure_ascii=escaped) for each in objects).encode()

    data, _ = replaced(read(saved(rows), ".jsonl"), after)

    assert data == saved((a, text.replace("p", after), b) for a, text, b in rows)


def test_an_edit_that_would_add_a_cell_to_a_plain_tsv_is_not_made():
    assert replaced(read(b"id\ttext\n1\tapa\n", ".tsv"), "\t") == (b"id\ttext\n1\tapa\n", [])


def test_a_number_names_a_column_of_a_table_without_a_header():
    assert replaced(read(b"p,pa\np,po\n", ".csv", "2"), "b")[0] == b"p,ba\np,bo\n"


def test_cells_are_numbered_by_the_line_on_which_they_start():
    document = read(b'Title\r\nid,text\r\n1,"a\r\nb"\r\n\r\n2,c', ".csv")

    assert [segment.line for segment in document.segments(document.chunks())] == [3, 6]


def test_parquet_keeps_its_other_columns_and_their_types():
    table = pyarrow.table({"id": pyarrow.array([7, 8], "int8"), "text": ["pa", None], "scan": [b"p", b"\xff"]})
    saved = io.BytesIO()
    pyarrow.parquet.write_table(table, saved)

    data, _ = replaced(read(saved.getvalue(), ".parquet"), "þ")

    assert pyarrow.parquet.ParquetFile(io.BytesIO(data)).read() == table.set_column(1, "text", [["þa", None]])
    with pytest.raises(InputError, match="int8 values"):
        read(saved.getvalue(), ".parquet", "id")


def test_a_column_of_objects_is_refused():
    with pytest.raises(InputError, match="dict values"):
        read(b'{"text": {"a": "p"}}', ".jsonl")
