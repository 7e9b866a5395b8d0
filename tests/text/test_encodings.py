import codecs
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.errors import InputError
from hf_ocrpost.text.encodings import decode, read_text

TEXT = "First line\r\nÞað var maður í Reykjavík\r\n"
ICELANDIC = "áæðéíóöúýþ"
UNICODE_FORMS = [
    (b"", "utf-8"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (b"", "utf-16-le"),
    (b"", "utf-16-be"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
]


@pytest.mark.parametrize("text", [TEXT, "Это была зима и шёл снег\n"])
@pytest.mark.parametrize(("bom", "codec"), UNICODE_FORMS)
def test_unicode_is_detected_and_written_back_the_same_way(bom, codec, text):
    decoded = decode(bom + text.encode(codec))
    assert decoded.text == text
    assert decoded.encode("nýtt\n") == bom + "nýtt\n".encode(codec)


@given(st.text(st.characters(exclude_categories=["Cc", "Cs"])), st.sampled_from(UNICODE_FORMS[:4]))
def test_unchanged_text_is_written_back_to_the_byte(text, form):
    data = form[0] + f" {text}".encode(form[1])
    decoded = decode(data)
    assert decoded.encode(decoded.text) == data


@pytest.mark.parametrize(("named", "codec"), [("utf-16", "utf-16-be"), ("utf-16", "utf-16-le"), ("utf-8-sig", "utf-8")])
def test_naming_an_encoding_does_not_add_a_bom(named, codec):
    assert decode(TEXT.encode(codec), encoding=named).encode(TEXT) == TEXT.encode(codec)


def test_a_bom_overrides_the_named_encoding():
    assert decode(TEXT.encode("utf-8-sig"), encoding="cp1252").text == TEXT


@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "cp1252"])
def test_one_named_code_page_serves_files_of_mixed_encodings(codec):
    assert decode(TEXT.encode(codec), encoding="cp1252").text == TEXT


@pytest.mark.parametrize(
    ("text", "alphabet", "codec"),
    [
        *((TEXT, ICELANDIC, codec) for codec in ("cp1252", "mac-iceland", "cp850")),
        ("maður", ICELANDIC + "ğ", "cp1252"),
        ("„Já,“ sagði hann — og fór.", ICELANDIC, "cp1252"),
        ("Dağın başı çok güzel", "çğıöşü", "cp1254"),
        ("Příliš žluťoučký kůň", "áčďéěíňóřšťúůýž", "iso8859-2"),
        *(("Это была зима", "абвгдежзийклмнопрстуфхцчшщыьэюя", codec) for codec in ("cp1251", "koi8-r", "cp866")),
    ],
)
def test_an_alphabet_determines_the_code_page(text, alphabet, codec):
    decoded = decode(text.encode(codec), alphabet=alphabet)
    assert (decoded.text, decoded.encode(text)) == (text, text.encode(codec))


def test_two_code_pages_that_fit_are_both_shown():
    with pytest.raises(InputError, match=r"'maður' \(cp1252\) or as 'mağur' \(cp1254\); .*--encoding cp1252"):
        decode("einn maður".encode("cp1252"), alphabet=ICELANDIC + "çğış")


def test_text_in_another_alphabet_is_not_decoded_as_the_models_alphabet():
    with pytest.raises(InputError, match="--encoding"):
        decode("Это была долгая зима, и снег шёл".encode("cp1251"), alphabet=ICELANDIC)


def test_a_code_page_is_not_guessed_without_an_alphabet():
    with pytest.raises(InputError, match=r"page\.txt, found byte 0xDE on line 2; .*--encoding cp1252"):
        decode(TEXT.encode("cp1252"), name="page.txt")


def test_the_suggested_encoding_suits_the_script():
    russian = "Это была долгая зима, и снег шёл каждый день до самого вечера.\n" * 4
    with pytest.raises(InputError, match="--encoding cp1251"):
        decode(russian.encode("cp1251"))


def test_a_stray_byte_in_utf8_is_reported_as_damage():
    with pytest.raises(InputError, match=r"line 3; .*damaged"):
        decode(TEXT.encode() + b"\xe9", alphabet=ICELANDIC)


def test_a_code_page_is_kept_until_it_cannot_hold_the_text(caplog):
    decoded = decode(TEXT.encode("cp1252"), encoding="cp1252")
    assert decoded.encode("þú") == b"\xfe\xfa"
    assert not caplog.records
    assert decoded.encode("ſú") == "ſú".encode()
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


@pytest.mark.parametrize("name", ["klingon", "base64"])
def test_an_unknown_encoding_is_refused(name):
    with pytest.raises(InputError, match=name):
        decode(b"a", encoding=name)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "absent.txt")
    with pytest.raises(InputError, match="a folder"):
        read_text(tmp_path)
