"""Reading and writing, through `corrupt --cer 0`, which must give back the bytes it was given."""

import codecs
import os
import stat
import tracemalloc

import pytest

from hf_ocrpost.documents.registry import stream_text
from hf_ocrpost.documents.sources import BLOCK_BYTES
from hf_ocrpost.text.lines import split_lines, stream_lines

TEXT = "  þessi maður\r\n\r\nkom\rheim\n\fí gær"


@pytest.fixture
def copy(cli, table_file):
    return lambda *arguments, **options: cli("corrupt", "--table", table_file, "--cer", 0, *arguments, **options)


@pytest.mark.parametrize("repeats", [0, 1, 4000])
@pytest.mark.parametrize(
    ("bom", "encoding", "named"),
    [
        (b"", "utf-8", False),
        (codecs.BOM_UTF8, "utf-8", False),
        (codecs.BOM_UTF16_LE, "utf-16-le", False),
        (codecs.BOM_UTF16_BE, "utf-16-be", False),
        (b"", "utf-16-le", False),
        (b"", "cp1252", True),
    ],
)
def test_encoding_mark_and_line_ends_are_kept(copy, bom, encoding, named, repeats):
    saved = bom + (TEXT * repeats).encode(encoding)

    done = copy(*["--encoding", encoding] * named, stdin=saved)

    assert (done.status, done.stdout) == (0, saved)


@pytest.mark.parametrize("before_the_cut", range(1, 10))
def test_a_block_may_end_inside_a_character_or_a_line_end(put, before_the_cut):
    text = "a" * (BLOCK_BYTES - before_the_cut) + "𝔄\r\n\r\rþ\r"

    lines = stream_lines(stream_text(put("long.txt", text)))

    assert list(lines) == ["".join(line) for line in split_lines(text)]


def test_memory_does_not_grow_with_the_file(copy, put):
    def peak(lines):
        clean = put("clean.txt", ("þessi maður kom heim í gær " * 4 + "\n") * lines)
        tracemalloc.start()
        try:
            assert copy(clean, "-o", "out.txt").status == 0
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    short = peak(5000)
    assert peak(30_000) < 1.5 * short


@pytest.mark.parametrize("ending", [b"\xfe\r\nmore", b"\xc3"])
def test_a_bad_byte_far_into_a_file_names_its_line_and_leaves_no_output(copy, put, tmp_path, ending):
    damaged = put("damaged.txt", b"x\r\n" * 50_000 + ending)

    assert f"byte 0x{ending[0]:X} on line 50001" in copy(damaged, "-o", "out/page.txt").refusal
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ('<?xml version="1.0"?>\n<alto xmlns="x"/>', "ALTO"),
        ('\ufeff<!-- a -->\n<!-- b --><pc:PcGts xmlns:pc="x"/>', "PAGE"),
        ("<div class='ocr_page' id='page_1'></div>", "hOCR"),
        ('<mets:mets ID="a"><mets:name>þ</mets:name></mets:mets>', "XML or HTML"),
        ("<issue>\n  <title>Tíminn</title>\n</issue>", "XML or HTML"),
        ("<!DOCTYPE html><p>text</p>", "XML or HTML"),
    ],
)
def test_markup_is_refused_by_name(copy, content, kind):
    assert f"found {kind} markup" in copy(stdin=content.encode()).refusal


@pytest.mark.parametrize("text", [b"<unk> og </s>\n", b"<Hann kom> heim\n", b"<alton road\n", b"<b><i>A</i></b>"])
def test_text_that_begins_with_an_angle_bracket_is_not_markup(copy, text):
    assert copy(stdin=text).stdout == text


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_the_input_is_not_overwritten_under_another_name(copy, put, link):
    link(put("clean.txt", TEXT), "other.txt")

    assert "in both the input and the output" in copy("clean.txt", "-o", "other.txt").refusal


def test_replacing_an_output_keeps_its_permissions_and_links(copy, put, tmp_path):
    private = put("private.txt", "old")
    private.chmod(0o600)
    (tmp_path / "link.txt").symlink_to(private)

    copy("-o", "link.txt", stdin=b"new")

    assert (private.read_text(), stat.S_IMODE(private.stat().st_mode)) == ("new", 0o600)


def test_a_named_pipe_is_written_into_and_not_replaced(copy):
    os.mkfifo("pipe")
    with os.fdopen(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        copy("-o", "pipe", stdin=b"text")

        assert pipe.read() == b"text"
