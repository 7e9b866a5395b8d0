"""gzip files and ZIP archives, through the commands."""

import gzip
import io
import json
import os
import stat
import threading
import zipfile
import zlib
from pathlib import Path

import pyarrow.parquet
import pytest

from hf_ocrpost import InputError, load_pairs, load_text
from hf_ocrpost.documents import archives
from hf_ocrpost.documents.registry import read_document
from hf_ocrpost.documents.sources import BLOCK_BYTES
from hf_ocrpost.jobs import step

OCR, TRUTH = (
    "pessi rnaður kom heim í gær\nog pað var gott veður\n",
    "þessi maður kom heim í gær\nog það var gott veður\n",
)
ROWS = [{"ocr": a, "truth": b} for a, b in zip(OCR.splitlines(), TRUTH.splitlines(), strict=True)]
ALTO = '<alto><Page><TextLine><String CONTENT="pessi"/><String CONTENT="rnaður"/></TextLine></Page></alto>'
CSV = "id,ocr\n" + "".join(f"007,{line}\n" for line in OCR.splitlines())


def packed(text):
    return gzip.compress(text.encode() if isinstance(text, str) else text)


def rows_of(pairs):
    return pairs.select_columns(["ocr", "truth"]).to_list()


@pytest.mark.parametrize(
    ("name", "text", "options"), [("a.txt", OCR, []), ("a.xml", ALTO, []), ("a.csv", CSV, ["--column", "ocr"])]
)
def test_gzip_comes_back_as_gzip_unless_the_output_is_named_otherwise(correct, put, name, text, options):
    expected = correct(put(name, text), *options).stdout
    source = put(f"in/{name}.gz", packed(text))

    correct("in", "-o", "out", *options)
    correct(source, "-o", f"plain-{name}", *options)
    correct(name, "-o", "new.gz", *options)

    assert expected != text.encode() and Path(f"plain-{name}").read_bytes() == expected
    assert gzip.decompress(written := Path(f"out/{name}.gz").read_bytes()) == expected
    assert Path("new.gz").read_bytes() == written == correct(source, *options).stdout
    assert correct(*options, stdin=source.read_bytes()).stdout == written


def test_gzip_of_several_parts_is_read_from_a_pipe(tmp_path):
    parts = [os.urandom(BLOCK_BYTES).hex(), OCR]
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[b"".join(map(packed, parts))]).start()

    assert read_document(pipe) == "".join(parts)


@pytest.mark.slow
def test_a_code_page_that_shows_late_is_kept_in_gzip_and_in_a_pipe(correct, put):
    text, named = ("\n" * 3 * BLOCK_BYTES + OCR).encode("cp1252"), ("--encoding", "cp1252")

    assert (
        gzip.decompress(correct(*named, stdin=packed(text)).stdout)
        == correct(put("a.txt", text), *named).stdout
        != text
    )


def test_a_compressed_list_of_edits_is_known_as_ours_the_next_time(correct, put):
    put("a.txt", OCR)

    assert [correct("a.txt", "--edits", "e.jsonl.gz").status for _ in range(2)] == [0, 0]
    assert gzip.decompress(Path("e.jsonl.gz").read_bytes()).startswith(b'{"file": "a.txt"')


@pytest.mark.parametrize("is_big", [False, True])
def test_an_archive_comes_back_with_every_entry_in_its_place(correct, put, zipped, monkeypatch, is_big):
    texts = {"b/2.txt": OCR.encode(), "þ/1.xml": ALTO.encode(), "b/3.txt.gz": packed(OCR)}
    others = {
        "b/": b"",
        "empty.txt": b"",
        "1.png": b"\x89PNG",
        "mets.xml": b"<mets>pessi</mets>",
        "t.csv": CSV.encode(),
    }
    others |= {"index.bin": bytes(range(256)), "__MACOSX/._2.txt": b"pessi", "inner.zip": zipped({"a.txt": OCR})}
    files = dict(sorted((texts | others).items(), reverse=True))
    expected = files | {name: correct(put(name, content)).stdout for name, content in texts.items()}
    put("in/export.zip", zipped(files))
    put("in/scans.zip", zipped({"1.png": b"\x89PNG"}))
    monkeypatch.setattr(step, "BATCH_CHARACTERS", 1 if is_big else step.BATCH_CHARACTERS)

    first = correct("in", "-o", "out")
    again = correct("in", "-o", "out", "--edits", "edits.jsonl")

    with zipfile.ZipFile("out/export.zip") as archive, zipfile.ZipFile("in/export.zip") as original:
        assert [(name, archive.read(name)) for name in archive.namelist()] == list(expected.items())
        details = [[(e.date_time, e.compress_type, e.external_attr) for e in z.infolist()] for z in (archive, original)]
    assert details[0] == details[1] and expected != files
    assert (first.status, "scans.zip" in first.stderr, "4 (4 by an earlier run)" in again.stderr) == (0, True, True)
    edited = {json.loads(line)["file"] for line in Path("edits.jsonl").read_bytes().splitlines()}
    assert edited == {f"in/export.zip/{name}" for name in texts}
    assert correct("in/export.zip").stdout == Path("out/export.zip").read_bytes()


def test_the_tables_of_an_archive_are_corrected_with_a_column(correct, put, zipped):
    done = correct(put("a.zip", zipped({"t.csv": CSV, "a.txt": OCR})), "--column", "ocr")

    with zipfile.ZipFile(io.BytesIO(done.stdout)) as archive:
        assert archive.read("t.csv") == correct(put("t.csv", CSV), "--column", "ocr").stdout != CSV.encode()
        assert archive.read("a.txt") == OCR.encode()


def test_a_cover_without_words_does_not_decide_an_archives_language(cli, put, zipped):
    page = Path(__file__).parents[2] / "recipes/demo/test/ocr/page-14.txt"

    done = cli("correct", put("a.zip", zipped({"0.txt": "1904\n", "1.txt": page.read_bytes()})), "-o", "b.zip")

    assert "using the model icelandic" in done.stderr


def test_suspects_and_diffs_name_the_file_in_the_archive(cli, correct, tiny_model, put, zipped):
    put("a.zip", zipped({"1.txt": TRUTH * 2, "2.txt": OCR}))

    assert b"a.zip/2.txt:1:1: pessi" in cli("detect", "a.zip", "--model", tiny_model, "--threshold", "0").stdout
    assert b"a.zip/2.txt:1: " in correct("a.zip", "--diff").stdout


@pytest.mark.parametrize("top", ["", "export/"])
def test_pairs_are_read_from_archives_as_from_folders(put, zipped, top):
    both = put("both.zip", zipped({f"{top}ocr/1.txt.gz": packed(OCR), f"{top}gt\\1.gt.txt": TRUTH}))
    beside = put("beside.zip", zipped({f"{top}1.txt": OCR, f"{top}1.gt.txt": TRUTH}))
    ocr, truth = put("ocr.zip", zipped({f"{top}1.txt": OCR})), put("gt/1.txt", TRUTH).parent
    inner = both / top

    for pairs in (
        *map(load_pairs, (both, beside)),
        load_pairs(ocr=ocr, truth=truth),
        load_pairs(ocr=inner / "ocr", truth=inner / "gt"),
    ):
        assert pairs.to_list() == [row | {"document": "1"} for row in ROWS]
    assert load_text(ocr)["text"][:] == OCR.splitlines()
    with pytest.raises(InputError, match="does not exist; the archive holds"):
        load_pairs(ocr=both / "orc", truth=truth)


def test_compressed_tables_of_pairs_are_read(put, zipped):
    lines = "".join(json.dumps(row) + "\n" for row in ROWS)
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(ROWS), parquet := io.BytesIO())

    assert rows_of(load_pairs(put("p.jsonl.gz", packed(lines)))) == ROWS
    assert rows_of(load_pairs(put("p.zip", zipped({"p.parquet": parquet.getvalue()})))) == ROWS


def link():
    entry = zipfile.ZipInfo("link.txt")
    entry.external_attr = (stat.S_IFLNK | 0o777) << 16
    return entry


@pytest.mark.parametrize("name", ["../x.txt", "a/../../x.txt", "/x.txt", "..\\x.txt", "C:x.txt", link()], ids=str)
def test_an_archive_with_a_path_that_leaves_it_is_refused(correct, cli, put, zipped, tmp_path, name):
    put("a.zip", zipped({"1.txt": OCR, name: OCR}))

    assert "leads out of the archive" in correct("a.zip", "-o", "b.zip").refusal
    assert "leads out of the archive" in cli("evaluate", "a.zip").refusal
    assert [path.name for path in tmp_path.iterdir()] == ["a.zip"]


def test_what_expands_too_far_is_refused(correct, put, zipped, monkeypatch):
    blank = b"\n" * 2**20
    nested = put("nested.zip", zipped({"a.txt.gz": packed(blank)}))
    assert read_document(put("a.txt.gz", packed(blank))) == blank.decode()
    monkeypatch.setattr(archives, "FREE_BYTES", 1000)

    for source in ("a.txt.gz", put("a.zip", zipped({"a.txt": blank})), nested):
        assert "expands to over 200 times" in correct(source, "-o", "out/").refusal
    assert not list(Path("out").glob("*.*"))


def test_bad_archives_get_one_line_and_no_output(correct, put, zipped):
    good = zipped({"1.txt": OCR}, zipfile.ZIP_STORED)
    locked = bytearray(good)
    locked[good.index(b"PK\1\2") + 8] |= 1
    for name, content, message in [
        ("cut.txt.gz", packed(OCR)[:-12], "damaged or cut off"),
        ("sum.txt.gz", packed(OCR)[:-8] + bytes(8), "damaged or cut off"),
        ("cut.zip", good[:-30], "damaged or cut off"),
        ("sum.zip", good.replace(b"heim", b"haim"), "sum.zip/1.txt, which is damaged"),
        ("locked.zip", bytes(locked), "needs a password"),
        ("lzma.zip", zipped({"1.txt": OCR}, zipfile.ZIP_LZMA), "unpack it first"),
        ("twice.zip", zipped({"1.txt": OCR, "./1.txt": OCR}), "no name of its own"),
        ("scans.zip", zipped({"1.png": b"\x89PNG"}), "found images"),
        ("page.zip", zipped({"2.xml": ALTO[:-9]}), "well-formed XML in page.zip/2.xml"),
    ]:
        put(name, content)
        assert message in correct(name, "-o", f"out-{name}").refusal
    assert not list(Path().glob("out-*")) and not list(Path().glob(".hf-ocrpost*"))


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize("place", [0, 36], ids=["header", "content"])
def test_a_damaged_file_does_not_fail_its_archive_and_still_shows_as_damaged(correct, put, zipped, method, place):
    data = bytearray(zipped({"1.txt": OCR, "2.txt": OCR, "2.png": OCR, "3.png": OCR}, method))
    for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()[1:3]:
        data[entry.header_offset + place] ^= 0xFF

    done = correct(put("a.zip", data), "-o", "b.zip")

    assert done.status == 2 and "skipped: 1" in done.stderr and "2.txt, which is damaged" in done.stderr
    with zipfile.ZipFile("b.zip") as archive:
        assert archive.read("1.txt") == correct(put("1.txt", OCR)).stdout and archive.read("3.png") == OCR.encode()
        for name in ("2.txt", "2.png"):
            with pytest.raises((zipfile.BadZipFile, zlib.error)):
                archive.read(name)


def test_an_archive_is_neither_replaced_nor_written_under_another_kind_of_name(correct, cli, put, zipped):
    put("a.zip", zipped({"ocr/1.txt": OCR, "gt/1.txt": TRUTH}))

    assert "ends in .zip" in correct("a.zip", "-o", "out.txt").refusal
    assert "both the input and the output" in correct("a.zip/ocr/1.txt", "-o", "a.zip").refusal
    assert "both the input" in cli("confusions", "--ocr", "a.zip/ocr", "--truth", "a.zip/gt", "-o", "a.zip").refusal
