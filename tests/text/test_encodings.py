import codecs
import io
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.documents.sources import read_text
from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import Encoding, decode, is_binary

TEXT = "First line\r\nÞað var maður í Reykjavík\r\n"
UNICODE_FORMS = [
    (b"", "utf-8"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (b"", "utf-16-le"),
    (b"", "utf-16-be"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
]


def written_like(data, text, named=None):
    encoding = Encoding(data, named)
    assert list(encoding.decode([data]))
    with encoding.writer(output := io.BytesIO()) as write:
        write(text)
    return output.getvalue()


@pytest.mark.parametrize("text", [TEXT, "1. Это была зима и шёл снег\n"])
@pytest.mark.parametrize(("bom", "codec"), UNICODE_FORMS)
def test_unicode_is_detected_and_written_back_the_same_way(bom, codec, text):
    data = bom + text.encode(codec)
    assert decode(data) == text and not is_binary(data)
    assert written_like(data, "nýtt\n") == bom + "nýtt\n".encode(codec)


@given(st.text(st.characters(exclude_categories=["Cc", "Cs"])), st.sampled_from(UNICODE_FORMS[:4]))
def test_unchanged_text_is_written_back_to_the_byte(text, form):
    data = form[0] + f" {text}".encode(form[1])
    assert written_like(data, decode(data)) == data


@pytest.mark.parametrize(("named", "codec"), [("utf-16", "utf-16-be"), ("utf-16", "utf-16-le"), ("utf-8-sig", "utf-8")])
def test_naming_an_encoding_does_not_add_a_bom(named, codec):
    assert written_like(TEXT.encode(codec), TEXT, named) == TEXT.encode(codec)


@given(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]), st.integers(4, 30), st.integers(4, 9))
def test_one_named_code_page_serves_files_of_mixed_encodings_however_they_are_cut(codec, first, size):
    data = TEXT.encode(codec)
    blocks = [data[:first], *(data[start : start + size] for start in range(first, len(data), size))]
    encoding = Encoding(blocks[0], "cp1252")

    with encoding.writer(output := io.BytesIO()) as write:
        write(text := "".join(encoding.decode(blocks)))

    assert (text, output.getvalue()) == (TEXT, data)


@pytest.mark.parametrize(
    ("text", "codec"),
    [
        *((TEXT, codec) for codec in ("cp1252", "mac-iceland", "cp850")),
        ("Příliš žluťoučký kůň", "iso8859-2"),
        *(("Это была долгая зима", codec) for codec in ("cp1251", "koi8-r", "utf-16-le", "utf-16-be")),
        ("吾輩は猫である", "shift-jis"),
    ],
)
def test_any_other_encoding_is_asked_for_and_never_guessed(text, codec):
    with pytest.raises(InputError, match=r"page\.txt.*--encoding"):
        decode(text.encode(codec), name="page.txt")
    assert decode(text.encode(codec), encoding=codec) == text


def test_a_stray_byte_in_utf8_is_reported_as_damage():
    with pytest.raises(InputError, match=r"byte 0xE9 on line 3; .*damaged"):
        decode(TEXT.encode() + b"\xe9")


def test_a_code_page_is_kept_until_it_cannot_hold_the_text(caplog):
    assert written_like(TEXT.encode("cp1252"), "þú", "cp1252") == b"\xfe\xfa"
    assert not caplog.records
    assert written_like(TEXT.encode("cp1252"), "ſú", "cp1252") == "ſú".encode()
    assert "UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        (b"%PDF-1.7\n", "PDF; extract"),
        (b"\x89PNG\r\n\x1a\n", "image; run OCR"),
        (b"II*\0\x08\0\0\0", "image; run OCR"),
        (b"PK\x03\x04", "unpack"),
        (random.Random(0).randbytes(2000), "binary"),
        (bytes(100), "binary"),
    ],
    ids=["pdf", "png", "tiff", "zip", "noise", "zeros"],
)
def test_binary_formats_are_named_in_the_error(data, advice):
    with pytest.raises(InputError, match=advice):
        decode(data)
    assert is_binary(data)


@pytest.mark.parametrize("name", ["klingon", "base64"])
def test_an_unknown_encoding_is_refused(name):
    with pytest.raises(InputError, match=name):
        decode(b"a", encoding=name)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "absent.txt")
    with pytest.raises(InputError, match="a folder"):
        read_text(tmp_path)
