import csv
import gzip
import io
import json
import zipfile
from pathlib import Path

import pyarrow
import pyarrow.parquet
import pytest

from hf_ocrpost import QualityEstimator

CORRECT = "The vessel struck upon the rocks shortly after midnight, and the crew were saved by the lifeboat."
MISREAD = "Tho vessel strnck npon the rocks shortly after midnight, and tbe crew were saved by the lifeboat."
ESTONIAN = "Tere päevast, see on eestikeelne tekst, mida ükski nendest mudelitest ei oska üldse lugeda."


@pytest.fixture(scope="module")
def rates():
    found = QualityEstimator().estimate_many([MISREAD, CORRECT])
    return [each.estimated_cer for each in found]


@pytest.fixture
def pages(put):
    put("in/one/<b>bad.txt", MISREAD), put("in/two/good.txt", CORRECT), put("in/two/other.txt", ESTONIAN)


def records(done):
    return list(map(json.loads, done.stdout.splitlines()))


@pytest.mark.usefixtures("pages")
def test_each_file_gets_a_line_and_a_bad_one_is_skipped(cli, put, rates):
    put("in/broken.txt", b"\x00\x01\x02\xff" * 9)

    done = cli("quality", "in", "--json")

    assert done.status == 2 and "broken.txt" in done.stderr and "The worst files" in done.stderr
    assert [list(record.values()) for record in records(done)] == [
        ["in/one/<b>bad.txt", None, "en", len(MISREAD), rates[0]],
        ["in/two/good.txt", None, "en", len(CORRECT), rates[1]],
        ["in/two/other.txt", None, None, len(ESTONIAN), None],
    ]
    assert list(records(done)[0]) == ["file", "row", "language", "characters", "estimated_cer"]


@pytest.mark.usefixtures("pages")
def test_the_summary_and_the_page_put_the_worst_first(cli):
    summary, page = cli("quality", "in", "--html", "q.html").stdout.decode(), Path("q.html").read_text()

    assert summary.index("in/one\n") < summary.index("in/two\n") < summary.index("bad.txt") < summary.index("good.txt")
    assert "No estimate for 1 file" in summary
    assert "<b>" not in page and page.index("&lt;b&gt;bad.txt") < page.index("good.txt")
    assert sorted(path.name for path in Path().iterdir()) == ["in", "q.html"]


def test_a_spreadsheet_runs_no_name_of_a_file(cli, put, rates):
    put("=1+1.txt", MISREAD)

    assert cli("quality", "=1+1.txt", "-o", "q.csv").status == 0

    [row] = csv.DictReader(io.StringIO(Path("q.csv").read_text("utf-8-sig")))
    assert (row["file"], float(row["estimated_cer"])) == ("[=1+1.txt]", rates[0])


def test_an_archive_gzip_and_a_pipe_give_the_same(cli, put, rates):
    with zipfile.ZipFile("book.zip", "w") as archive:
        archive.writestr("page.txt", MISREAD)
    put("page.txt.gz", gzip.compress(MISREAD.encode("utf-16")))

    found = records(cli("quality", "book.zip", "page.txt.gz", "--json"))
    found += records(cli("quality", "--json", stdin=MISREAD.encode()))

    assert [record["estimated_cer"] for record in found] == [rates[0]] * 3


@pytest.mark.parametrize("is_big", [False, True])
def test_each_row_is_a_text_of_its_own(cli, put, rates, monkeypatch, is_big):
    monkeypatch.setattr("hf_ocrpost.jobs.step.Task.is_big", is_big)
    put("t.csv", f'id,text\n1,"{MISREAD}"\n2,\n3,"{CORRECT}"\n')

    assert cli("quality", "t.csv", "--column", "text", "-o", "q.jsonl").status == 0

    found = map(json.loads, Path("q.jsonl").read_text().splitlines())
    assert [(each["row"], each["estimated_cer"]) for each in found] == [(2, rates[0]), (3, None), (4, rates[1])]


@pytest.mark.parametrize(
    ("name", "table", "expected"),
    [
        (
            "t.csv",
            'A title\r\n\r\nid;text;note\r\n1;"{bad}";"a\r\nb"\r\n2;\r\n3;{good};1.10',
            "A title\r\n\r\nid;text;note;estimated_cer;edits\r\n"
            '1;"{good}";"a\r\nb";{0};4\r\n2;;;;0\r\n3;{good};1.10;{1};0',
        ),
        ("t.tsv", "text\n{bad}\n", "text\testimated_cer\tedits\n{good}\t{0}\t4\n"),
        (
            "t.jsonl",
            '{{"text": "{bad}", "n": 1.10 }}\n{{"text": ""}}\n',
            '{{"text": "{good}", "n": 1.10, "estimated_cer": {0}, "edits": 4 }}\n'
            '{{"text": "", "estimated_cer": null, "edits": 0}}\n',
        ),
    ],
    ids=["csv", "tsv", "jsonl"],
)
def test_correct_adds_the_same_estimate_and_keeps_the_other_bytes(cli, put, rates, name, table, expected):
    done = cli("correct", put(name, table.format(bad=MISREAD, good=CORRECT)), "--column", "text", "--quality")

    assert done.stdout.decode() == expected.format(*rates, good=CORRECT)


def test_correct_adds_typed_columns_to_parquet(cli, rates):
    pyarrow.parquet.write_table(pyarrow.table({"text": [MISREAD, None], "id": [7, 8]}), "t.parquet")

    assert cli("correct", "t.parquet", "--column", "text", "--quality", "-o", "out.parquet").status == 0

    assert pyarrow.parquet.read_table("out.parquet").to_pydict() == {
        "text": [CORRECT, None],
        "id": [7, 8],
        "estimated_cer": [rates[0], None],
        "edits": [4, 0],
    }


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("quality page.txt -o page.txt", "page.txt is in both"),
        ("quality page.txt --json -o q.csv", "named as a table"),
        ("quality page.txt -o q.parquet", "ends in .jsonl"),
        ("correct page.txt --quality", "name its --column"),
        ("correct taken.csv --column text --quality --diff", "none is written"),
        ("correct taken.csv --column text --quality", "already has a column edits"),
        ("correct bare.csv --column text --quality", "put quotation marks"),
        ("correct lists.jsonl --column text --quality", "are lists"),
    ],
)
def test_what_cannot_be_done_is_refused(cli, put, command, message):
    put("page.txt", MISREAD), put("taken.csv", "text,edits\nsome words,1\n"), put("bare.csv", f"text\n{MISREAD}\n")
    put("lists.jsonl", json.dumps({"text": [MISREAD, CORRECT]}))

    assert message in cli(*command.split()).refusal
