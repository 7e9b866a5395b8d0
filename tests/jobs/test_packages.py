"""What a job writes validates as its input did."""

import hashlib
import shutil
import zipfile
import zlib
from pathlib import Path

import pytest
from lxml import etree
from mets_samples import OCR_PAGES, write_workspace

from hf_ocrpost import JobOptions, correct_files
from hf_ocrpost.jobs.packages import Groups
from hf_ocrpost.review.collection import open_collection
from hf_ocrpost.review.session import ReviewSession

MODEL = ("--model", "english")
OCR = "Tho vessel strnck npon the rocks, and tbe crew wero saved by tlie lifeboat.\n"
LINES = [OCR, "It was so, as the govern ment", "was told on Mouday by the har bour mas ter"]
ARTICLE_ENDS = ["so, as the government", "the harbour master"]


def alto(lines):
    words = iter(range(1, 99))
    rows = ["<SP/>".join(f'<String ID="w{next(words)}" CONTENT="{word}"/>' for word in line.split()) for line in lines]
    return f"<alto><Page>{''.join(f'<TextLine>{row}</TextLine>' for row in rows)}</Page></alto>".encode()


def checksum(data, kind):
    if kind in ("CRC32", "Adler-32"):
        return f"{(zlib.crc32 if kind == 'CRC32' else zlib.adler32)(data):08x}"
    return hashlib.new(kind.replace("-", ""), data).hexdigest()


def write_issue(put, folder="issue", kind="SHA-256", stated=None, *, by="IDREF"):
    page = put(f"{folder}/text/1.xml", alto(LINES)).read_bytes()
    put(f"{folder}/scans/1.png", b"\x89PNG")
    fixity = f'SIZE="{len(page)}" CHECKSUMTYPE="{kind}" CHECKSUM="{stated or checksum(page, kind)}"'
    premis = "".join(
        f"<p:objectCharacteristics><p:fixity><p:messageDigestAlgorithm>MD5</p:messageDigestAlgorithm><p:messageDigest>"
        f"{checksum(data, 'MD5')}</p:messageDigest></p:fixity><p:size>{len(data)}</p:size></p:objectCharacteristics>"
        for data in (page, b"\x89PNG")
    )
    areas = "".join(
        f'<div><fptr><area FILEID="f" BETYPE="{by}" BEGIN="w{first}" END="w{last}"/></fptr></div>'
        for first, last in ((1, 21), (22, 31))
    )
    return put(
        f"{folder}/19010101.xml",
        f'<mets xmlns:x="http://www.w3.org/1999/xlink" xmlns:p="info:lc/xmlns/premis-v2">'
        f'<amdSec ID="a">{premis}</amdSec>'
        f'<fileSec><fileGrp USE="TEXT"><file ID="f" ADMID="a" {fixity}><FLocat x:href="file://./text/1.xml"/></file>'
        f'</fileGrp></fileSec><structMap><div TYPE="page"><fptr FILEID="f"/>{areas}</div></structMap></mets>',
    )


def read_articles(mets, page):
    words = {word.get("ID"): word.get("CONTENT") for word in etree.parse(page).iter("String")}
    ids, texts = list(words), list(words.values())
    areas = etree.parse(mets).iter("area")
    articles = [" ".join(texts[ids.index(area.get("BEGIN")) : ids.index(area.get("END")) + 1]) for area in areas]
    assert " ".join(articles) == " ".join(texts)
    return articles


def assert_whole(mets, page):
    assert all(map(str.endswith, read_articles(mets, page), ARTICLE_ENDS))


def assert_true(mets):
    for file in etree.parse(mets).iter("file"):
        data = (Path(mets).parent / file[0].values()[-1].removeprefix("file://")).read_bytes()
        assert (file.get("SIZE"), file.get("CHECKSUM")) == (str(len(data)), checksum(data, file.get("CHECKSUMTYPE")))


def pack(folder):
    return Path(shutil.make_archive(folder, "zip", folder)).name


def unpack(path):
    shutil.rmtree("unpacked", ignore_errors=True)
    if str(path).endswith(".zip"):
        shutil.unpack_archive(path, path := "unpacked")
    return Path(path)


def tree(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and ".hf-ocrpost" not in path.parts)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def bagit():
    return pytest.importorskip("bagit", reason="needs the ocrd extra")


@pytest.mark.parametrize("is_packed", [False, True])
@pytest.mark.parametrize("command", ["correct", "apply", "vote"])
def test_an_issue_keeps_its_articles_files_and_checksums(cli, put, command, is_packed):
    write_issue(put)
    put("plain/text/1.xml", alto(LINES))
    cli("correct", "plain", *MODEL, "-o", "other", "--edits", "edits.jsonl")
    source, other, output = (pack("issue"), pack("other"), "out.zip") if is_packed else ("issue", "other", "out")
    arguments = {"correct": [source, *MODEL], "apply": ["edits.jsonl", source], "vote": [source, other, other]}

    assert cli(command, *arguments[command], "-o", output).status == 0

    out = unpack(output)
    assert_whole(out / "19010101.xml", out / "text/1.xml"), assert_true(out / "19010101.xml")
    assert tree(out).keys() == tree("issue").keys() and b'"w21"' not in Path("other/text/1.xml").read_bytes()
    files = [(out / name).read_bytes() for name in ("text/1.xml", "scans/1.png")]
    stated = [node.text for node in etree.parse(out / "19010101.xml").iter("{*}messageDigest", "{*}size")]
    assert stated == [value for data in files for value in (checksum(data, "MD5"), str(len(data)))]


@pytest.mark.parametrize("source", ["issue/text", "issue/text/1.xml", "issue.zip/text"])
def test_pages_that_are_given_without_their_mets_keep_their_articles(cli, put, source):
    mets = write_issue(put)
    pack("issue")

    cli("correct", source, *MODEL, "-o", "out/")

    assert_whole(mets, "out/1.xml")


def test_a_page_is_done_again_when_its_articles_change(cli, put):
    put("issue/text/1.xml", alto(LINES))
    cli("correct", "issue", *MODEL, "-o", "out")
    mets = write_issue(put)

    cli("correct", "issue", *MODEL, "-o", "out")

    assert_whole(mets, "out/text/1.xml")


def test_a_new_group_keeps_the_articles_and_has_true_checksums_after_every_run(cli, put):
    mets = write_issue(put)

    for options in (["--threshold", "1"], []):
        assert cli("correct", mets, *MODEL, "-O", "COR", *options).status == 0
        assert_true(mets)

    assert_whole(mets, "issue/COR/19010101/1.xml")


@pytest.mark.parametrize("kind", ["Adler-32", "CRC32", "MD5", "SHA-1", "SHA-384", "SHA-512", "HAVAL", "MNP", "TIGER"])
def test_every_kind_of_checksum_in_mets_ends_up_true(cli, put, kind):
    is_lacking = kind in ("HAVAL", "MNP", "TIGER")
    write_issue(put, kind=kind, stated="abc" if is_lacking else None)

    assert "did not have" not in cli("correct", "issue", *MODEL, "-o", "out").stderr

    assert_true("out/19010101.xml")
    assert f'CHECKSUMTYPE="{"SHA-256" if is_lacking else kind}"' in Path("out/19010101.xml").read_text()


def test_a_checksum_keeps_its_notation_and_a_false_one_is_reported(cli, put):
    write_issue(put, "in/a", "CRC32", str(zlib.crc32(alto(LINES))))
    write_issue(put, "in/b", "MD5", "F" * 32)

    done = cli("correct", "in", *MODEL, "-o", "out")

    page = Path("out/a/text/1.xml").read_bytes()
    assert f'"{zlib.crc32(page)}"' in Path("out/a/19010101.xml").read_text()
    assert f'"{checksum(page, "MD5").upper()}"' in Path("out/b/19010101.xml").read_text()
    assert done.stderr.count("did not have") == 1 and "b/text/1.xml did not have the md5" in done.stderr


def test_a_page_that_is_pointed_into_by_bytes_is_copied(cli, put):
    write_issue(put, by="BYTE"), put("issue/2.txt", OCR)

    done = cli("correct", "issue", *MODEL, "-o", "out")

    assert done.status == 2 and "ranges of bytes" in done.stderr
    assert [name for name, data in tree("issue").items() if tree("out")[name] != data] == ["2.txt"]


@pytest.fixture
def bag(put, bagit):
    write_issue(put, "bag")
    put("bag/síða 2.txt", OCR), put("bag/cut.xml", "<alto><Page"), put("bag/.hidden", OCR), put("bag/index", bytes(99))
    with zipfile.ZipFile(put("bag/more.zip", b""), "w") as archive:
        archive.writestr("3.txt", OCR)
    put("bag/notes/4.txt", OCR), put("bag/notes/4.txt.md5", checksum(OCR.encode(), "MD5"))
    bagit.make_bag(put("bag/run.py", f"# {OCR}").parent, {"Note": OCR}, checksums=["md5", "sha512", "sha3_256"])
    put("bag/about/history.txt", OCR)
    return Path("bag")


@pytest.mark.parametrize("is_packed", [False, True])
def test_a_bag_is_valid_when_it_is_written_resumed_and_changed(cli, bag, bagit, is_packed):
    def interrupt(*_):
        raise KeyboardInterrupt

    source, output = (pack("bag"), "out/bag.zip") if is_packed else ("bag", "out")
    with pytest.raises(KeyboardInterrupt):
        correct_files(source, "out/", model="english", on_change=interrupt)

    for options, is_corrected in (([], True), ([], True), (["--threshold", "1"], False)):
        done = cli("correct", source, *MODEL, "-o", "out/", *options)
        assert "skipped: 1" in done.stderr and "kept as" not in done.stderr and "did not have" not in done.stderr
        bagit.Bag(str(out := unpack(output))).validate()
        assert_true(out / "data/19010101.xml")
        new, old = tree(out), tree(bag)
        assert new.keys() == old.keys() and (new["data/síða 2.txt"] != OCR.encode()) == is_corrected
        assert new["data/notes/4.txt.md5"].decode() == checksum(new["data/notes/4.txt"], "MD5")
        assert all(new[name] == old[name] for name in ("data/run.py", "about/history.txt"))
        assert OCR.strip().encode() in new["bag-info.txt"]


@pytest.mark.parametrize(("encoding", "end"), [("UTF-8", "\r\n"), ("UTF-16", "\n"), ("ISO-8859-1", "\r")])
def test_a_bag_keeps_the_encoding_and_line_ends_of_its_manifest(cli, put, encoding, end):
    def manifest(data):
        return f"{checksum(data, 'MD5')}\tdata/síða%25.txt{end}{'0' * 32} data/absent.txt{end}".encode(encoding)

    put("bag/bagit.txt", f"BagIt-Version: 1.0{end}Tag-File-Character-Encoding: {encoding}{end}")
    put("bag/data/síða%.txt", OCR), put("bag/manifest-md5.txt", manifest(OCR.encode()))
    put("bag/bag-info.txt", f"A: b{end}Payload-Oxum: {len(OCR) + 1000}.2{end}".encode(encoding))

    cli("correct", "bag", *MODEL, "-o", "out")

    new = tree("out")
    assert new["manifest-md5.txt"] == manifest(page := new["data/síða%.txt"]) and len(page) != len(OCR)
    assert new["bag-info.txt"].decode(encoding) == f"A: b{end}Payload-Oxum: {len(page) + 1000}.2{end}"


def test_a_bag_whose_checksums_cannot_be_computed_is_refused(cli, put):
    put("bag/bagit.txt", "BagIt-Version: 1.0\n"), put("bag/manifest-tiger.txt", ""), put("bag/data/1.txt", OCR)

    assert all("want of tiger" in cli("correct", each, "-o", "out/").refusal for each in ("bag", pack("bag")))


@pytest.mark.parametrize("is_in_place", [False, True])
def test_a_bag_is_valid_throughout_a_review(cli, bag, bagit, is_in_place):
    source, output, groups = (
        (bag / "data/19010101.xml", None, Groups(None, "COR")) if is_in_place else (bag, "out", Groups())
    )
    mets = Path(output or bag, "data/19010101.xml")
    page = mets.parent / ("COR/19010101/1.xml" if is_in_place else "text/1.xml")

    with open_collection([source], output, "english", JobOptions(), groups) as collection:
        bagit.Bag(output or "bag").validate()
        session = ReviewSession(collection)
        line = next(
            line for n in range(len(collection.files)) for line in session.page(n)["lines"] if "told" in line["text"]
        )
        session.retype([(line["id"], line["version"], "was told on Friday by the harbour master at once")])
        assert session.write_outputs()

    bagit.Bag(output or "bag").validate()
    assert_true(mets)
    assert read_articles(mets, page)[1].endswith("Friday by the harbour master at once")


def test_a_group_is_added_to_a_bag_in_place(cli, bagit):
    write_workspace(Path("bag"), {"OCR": OCR_PAGES})
    bagit.make_bag("bag")

    runs = [cli("correct", "bag/data/mets.xml", "--model", "icelandic") for _ in range(2)]

    bagit.Bag("bag").validate()
    assert "2 by an earlier run" in runs[1].stderr and not list(Path("bag/data").rglob(".*"))
    assert "data/OCR-D-COR/OCR-D-COR_0002.xml" in Path("bag/manifest-sha512.txt").read_text()


@pytest.mark.slow
def test_ocrd_accepts_its_bag_as_an_archive_as_a_folder_and_in_place(cli, bagit, tmp_path):
    from ocrd import Resolver
    from ocrd.workspace_bagger import WorkspaceBagger
    from ocrd_validators import OcrdZipValidator

    mets, resolver = write_workspace(tmp_path / "ws", {"OCR": OCR_PAGES}), Resolver()
    WorkspaceBagger(resolver).bag(resolver.workspace_from_url(str(mets)), "id", dest=str(tmp_path / "in.zip"))
    shutil.unpack_archive("in.zip", "in")

    for arguments in ("in.zip -o out.zip", "in -o out", "in/data/mets.xml"):
        assert "edits: 5" in cli("correct", *arguments.split(), "--model", "icelandic").stderr

    for name in ("out.zip", "out", "in"):
        assert OcrdZipValidator(resolver, str(tmp_path / name)).validate(skip_unzip=name != "out.zip").is_valid
    assert "2 by an earlier run" in cli("correct", "in/data/mets.xml", "--model", "icelandic").stderr


@pytest.mark.parametrize("is_packed", [False, True])
def test_what_is_not_prose_is_copied_and_lists_of_checksums_follow(cli, put, is_packed):
    def lists(data):
        md5, sha1 = checksum(data, "MD5"), checksum(data, "SHA-1")
        return {"MD5SUMS": f"{md5} *./1.txt\n{md5}  2.md\n".encode(), "all.sha1": f"SHA1 (1.txt) = {sha1}\n".encode()}

    others = dict.fromkeys(["run.py", "a.R", "b.sh", "Makefile", "README.md", "c.json", "d.csv", "e.log"], OCR.encode())
    others["script"] = f"#!/bin/sh\n# {OCR}".encode()
    prose = ["1.txt", "2.md", "manifest-1901.txt", "page", "page.001"]
    for name, data in (others | lists(OCR.encode()) | dict.fromkeys(prose, OCR)).items():
        put(f"in/{name}", data)
    page, output = cli("correct", "in/1.txt", *MODEL).stdout, "out.zip" if is_packed else "out"

    assert cli("correct", pack("in") if is_packed else "in", *MODEL, "-o", output).status == 0

    assert tree(unpack(output)) == others | lists(page) | dict.fromkeys(prose, page) and page != OCR.encode()


def test_a_copy_replaces_nobodys_file_without_a_backup_and_no_decisions_are_copied(cli, put):
    put("in/1.txt", OCR), put("in/run.py", "theirs"), put("in/review-decisions.jsonl", "{}"), put("out/run.py", "mine")

    assert "is kept as" in cli("correct", "in", *MODEL, "-o", "out").stderr

    assert [path.read_text() for path in sorted(Path("out").rglob("run.py"))] == ["mine", "theirs"]
    assert tree("out").keys() == {"1.txt", "run.py"}


def test_a_package_may_be_corrected_into_a_folder_inside_it(cli, put):
    write_issue(put)

    assert [cli("correct", "issue", *MODEL, "-o", "issue/out").status for _ in range(2)] == [0, 0]

    assert tree("issue/out").keys() == {"19010101.xml", "text/1.xml", "scans/1.png"}
