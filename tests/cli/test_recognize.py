import json
from pathlib import Path

import pytest
from PIL import Image

from hf_ocrpost.documents.layout.readings import extract_readings
from hf_ocrpost.documents.registry import read_layout

LINES = ["1450 78", "8871 0045"]
PAGE = """<PcGts xmlns="http://schema.primaresearch.org/PAGE/gts/pagecontent/2019-07-15"><Metadata/>
<Page imageFilename="C:\\scans\\sheet.png" imageWidth="200" imageHeight="120"><TextRegion id="r">
<TextLine id="a"><Coords points="10,10 190,10 190,50 10,50"/></TextLine>
<TextLine id="b"><Coords points="10,55 190,55 190,95 10,95"/>
<TextEquiv><Unicode>BB7l OO45</Unicode></TextEquiv></TextLine>
</TextRegion></Page></PcGts>"""
ALTO = """<alto><Description><MeasurementUnit>mm10</MeasurementUnit></Description>
<Layout><Page WIDTH="400" HEIGHT="240"><TextBlock>
<TextLine HPOS="20" VPOS="20" WIDTH="360" HEIGHT="80"><String CONTENT=""/></TextLine>
<TextLine HPOS="20" VPOS="110" WIDTH="360" HEIGHT="80">
<String ID="kept" CONTENT="BB7l"/><SP/><String CONTENT="OO45"/></TextLine>
</TextBlock></Page></Layout></alto>"""


@pytest.fixture
def recognize(cli, tiny_recognizer):
    return lambda *arguments: cli("recognize", *arguments, "--model", tiny_recognizer)


@pytest.fixture
def lines(put, printed):
    for number, text in enumerate(LINES):
        printed(text).save(put(f"lines/{number}.gt.txt", text).with_name(f"{number}.png"))
    return "lines"


@pytest.fixture
def sheet(printed, tmp_path):
    page = Image.new("L", (200, 120), 255)
    for top, text in zip((12, 58), LINES, strict=True):
        page.paste(printed(text), (15, top))
    page = page.rotate(1.5, Image.Resampling.BICUBIC, fillcolor=255).point(lambda shade: 70 + shade // 2)
    page.convert("RGB").save(tmp_path / "sheet.png")


def test_lines_become_records_with_confidences_or_plain_text(recognize, lines, tiny_recognizer):
    records = list(map(json.loads, recognize(lines).stdout.splitlines()))
    recognize(lines, "-o", "out.txt", "--model", tiny_recognizer)

    assert [(row["id"], row["ocr"], row["truth"]) for row in records] == [(str(i), t, t) for i, t in enumerate(LINES)]
    assert all(len(row["confidences"]) == len(row["ocr"]) and row["confidence"] > 0.5 for row in records)
    assert Path("out.txt").read_text().splitlines() == LINES


def test_a_broken_image_keeps_its_row(recognize, lines, put):
    put("lines/0.png", b"not an image")

    done = recognize(lines, "-o", "out.txt")

    assert done.status == 2 and "lines/0.png" in done.stderr and Path("out.txt").read_text() == f"\n{LINES[1]}\n"


@pytest.mark.parametrize("document", [PAGE, ALTO])
def test_a_document_is_filled_in_from_its_image(recognize, put, sheet, document):
    put("sheet.xml", document)

    done = recognize("sheet.xml")

    readings = extract_readings(read_layout(done.stdout, name=""))
    assert [each.text for each in readings] == LINES and all(each.confidence > 0.3 for each in readings)
    assert b"recognition" in done.stdout and (b'ID="kept" CONTENT="8871"' in done.stdout) == (document == ALTO)


def test_a_document_becomes_what_the_output_is_named_for(recognize, put, sheet):
    put("sheet.xml", PAGE)

    recognize("sheet.xml", "-o", "out.txt"), recognize("sheet.xml", "-o", "out.jsonl")

    assert Path("out.txt").read_text().splitlines() == LINES
    assert [json.loads(row)["ocr"] for row in Path("out.jsonl").read_text().splitlines()] == LINES


def test_each_volume_has_its_own_images(recognize, put, sheet):
    put("pages/2/sheet.xml", PAGE), put("scans/2/sheet.png", Path("sheet.png").read_bytes())
    Image.new("L", (200, 120), 255).save("scans/sheet.png")

    recognize("pages", "--image", "scans", "-o", "out")

    assert read_layout(Path("out/2/sheet.xml").read_bytes(), name="").lines == LINES


def test_the_image_of_another_page_is_pointed_out(recognize, put, sheet):
    put("same.xml", PAGE), put("other.xml", PAGE.replace("BB7l OO45", "what another page says"))

    assert "nothing in common" in recognize("other.xml").stderr
    assert "nothing in common" not in recognize("same.xml").stderr


def test_a_page_among_the_lines_is_pointed_out(recognize, lines, printed):
    page = Image.new("L", (200, 240), 255)
    for top in range(0, 240, 40):
        page.paste(printed(LINES[1]), (15, top))
    page.save("lines/page.png")

    assert "several lines, and so read as nonsense: number 3." in recognize(lines).stderr


def test_a_folder_of_documents_continues_past_one_without_an_image(recognize, put, sheet):
    put("pages/one.xml", PAGE), put("pages/two.xml", ALTO)

    done = recognize("pages", "-o", "out")

    assert done.status == 2 and "the image of pages/two.xml" in done.stderr
    assert [path.name for path in Path("out").glob("[!.]*")] == ["one.xml"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sheet.xml --image lines/0.png", "of the shape"),
        ("sheet.xml sheet.png", "--image"),
        ("sheet.xml lines -o out", "found lines too"),
        ("sheet.xml --split test", "has no splits"),
        ("sheet.xml -o out.csv", ".jsonl"),
        ("lines -o out.xml", "found only lines"),
        ("lines --image sheet.png", "one ALTO or PAGE"),
        ("sheet.xml -o sheet.xml", "in both the input and the output"),
        ("lines/0.gt.txt", "image"),
        ("empty", "found none"),
    ],
)
def test_mistakes_are_refused(recognize, put, sheet, lines, arguments, message):
    put("sheet.xml", PAGE), Path("empty").mkdir()

    assert message in recognize(*arguments.split()).refusal


@pytest.mark.slow
def test_train_makes_a_recognizer_and_fine_tunes_one(cli, lines):
    first = cli("train", lines, "--method", "recognizer", "--minutes", "0.01", "-o", "first", "--language", "fi")
    second = cli("train", lines, "--model", "first", "--minutes", "0.01", "--validation", lines, "-o", "second")

    assert (first.status, second.status) == (0, 0) and b"Too little text was held out" in second.stdout
    assert "language: fi" in Path("first/README.md").read_text()
    assert "fine-tuned from first" in Path("second/README.md").read_text()
    assert "--clean" in cli("train", lines, "--method", "recognizer", "--clean", lines, "-o", "third").refusal
