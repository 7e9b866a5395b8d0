import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree
from mets_samples import PAGE_TYPE, mets_xml

from hf_ocrpost.documents.mets import MetsDocument, NewFile, is_mets_file
from hf_ocrpost.errors import InputError

NAMESPACES = 'xmlns="http://www.loc.gov/METS/" xmlns:x="http://www.w3.org/1999/xlink"'
# Nested groups, a logical map that comes first, and pages whose pointers are areas.
NEWSPAPER = f"""<mets {NAMESPACES}><fileSec><fileGrp ID="ALL"><fileGrp ID="ALTOGRP">
<file ID="B"><FLocat LOCTYPE="URL" x:href="file://./alto/2.xml"/></file>
<file ID="A"><FLocat LOCTYPE="URL" x:href="file://./alto/1.xml"/></file></fileGrp></fileGrp></fileSec>
<structMap TYPE="LOGICAL"><div><fptr><seq><area FILEID="B"/><area FILEID="A"/></seq></fptr></div></structMap>
<structMap TYPE="physical"><div><div ID="p1" TYPE="PAGE"><fptr><par><area FILEID="A"/></par></fptr><div/></div>
<div ID="p2" TYPE="PAGE"><div TYPE="pagearea"><fptr FILEID="B"/></div></div></div></structMap></mets>"""


def read(data):
    return MetsDocument(data.encode() if isinstance(data, str) else data, name="mets.xml")


def with_copy(mets, group, files=slice(None)):
    return mets.with_files("NEW", [NewFile(f"N{f.id}", f"new/{f.id}.xml", f) for f in mets.groups[group][files]])


def pages_of(mets, group):
    return [(file.id, file.page and file.page.node.get("ID")) for file in mets.groups[group]]


def test_a_newspapers_files_are_in_the_order_of_its_physical_pages():
    assert pages_of(read(NEWSPAPER), "ALTOGRP") == [("A", "p1"), ("B", "p2")]


def test_groups_by_page_are_read_by_what_each_file_is_for():
    groups = "".join(
        f'<fileGrp ID="g{n}"><file ID="i{n}" USE="master"/><file ID="t{n}" USE="ocr"/></fileGrp>' for n in "12"
    )

    mets = read(f"<mets {NAMESPACES}><fileSec>{groups}</fileSec></mets>")

    assert pages_of(mets, "ocr") == [("t1", None), ("t2", None)] and list(mets.groups) == ["master", "ocr"]


@pytest.mark.parametrize(
    "source",
    [
        NEWSPAPER,
        NEWSPAPER.replace(' xmlns:x="http://www.w3.org/1999/xlink"', "").replace(
            "<FLocat", '<FLocat xmlns:x="http://www.w3.org/1999/xlink"'
        ),
    ],
    ids=["declared once", "declared on each"],
)
def test_the_result_is_valid_by_the_schema(source):
    validators = pytest.importorskip("ocrd_validators")
    added = with_copy(read(source), "ALTOGRP")

    assert validators.XsdMetsValidator.validate(etree.fromstring(added)).errors == []
    assert pages_of(read(added), "NEW") == [("NA", "p1"), ("NB", "p2")]


@given(
    st.lists(st.none() | st.integers(1, 4), min_size=1, max_size=6),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "iso-8859-1"]),
    st.sampled_from(["\n", "\r\n", ""]),
    st.sampled_from(["mets:", ""]),
)
def test_files_are_added_to_their_pages_and_nothing_else_changes(pages, encoding, line_end, prefix):
    source = mets_xml({"OCR": [(page, f"f{n}", f"síða/{n}.xml", PAGE_TYPE) for n, page in enumerate(pages)]})
    source = source.replace("UTF-8", encoding.removesuffix("-sig")).replace("\n", line_end)
    source = source.replace("mets:", prefix).replace("xmlns:mets", "xmlns:mets" if prefix else "xmlns")
    mets = read(source.encode(encoding))

    added = with_copy(mets, "OCR")

    assert etree.fromstring(added) is not None
    assert pages_of(read(added), "NEW") == [(f"N{name}", page) for name, page in pages_of(mets, "OCR")]
    ours = r'\s*<\S*fileGrp USE="NEW">.*?fileGrp>|\s*<[\w:]*fptr FILEID="N\w+"/>'
    assert re.sub(ours, "", added.decode(encoding), flags=re.DOTALL) == source
    if len(pages) > 1:
        assert with_copy(read(with_copy(mets, "OCR", slice(1))), "OCR", slice(1, None)) == added


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        (b"<?xml version='1.0'?>\n<!-- <alto> -->\n<METS:mets>", True),
        (b"<!-- <mets> --><alto>", False),
        (b"The root is <mets>.", False),
        (b"<metsHdr>", False),
    ],
)
def test_mets_is_known_by_its_root(put, head, expected):
    assert is_mets_file(put("a.xml", head)) == expected


def test_entities_are_refused():
    with pytest.raises(InputError, match="custom entities"):
        read('<!DOCTYPE mets [<!ENTITY a "b">]><mets><fileSec>&a;</fileSec></mets>')
