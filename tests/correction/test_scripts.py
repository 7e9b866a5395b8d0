"""Text in any script and normal form is corrected and scored alike, in plain text and in a layout."""

import logging
import unicodedata
from pathlib import Path

import pytest

from hf_ocrpost import ConfusionTable, Corrector, Detector, ErrorInjector, load_lexicon, load_pairs, score
from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.text.edits import compute_edits

LANGUAGES = {
    "korean": ("학생은 편지를 보냈다 동생은 사과를 먹었다", [("은", "온", 0.5), ("를", "롤", 0.5)]),
    "greek": ("το νερό είναι κρύο και καλό", [("ό", "ο", 0.5), ("ί", "ι", 0.5)]),
    "chinese": ("我们 已经 到了 学校 门口", [("已", "己", 0.5)]),
}


@pytest.fixture(scope="module")
def corrector_for(make_trainer, make_pairs):
    def train(language):
        words, misreadings = LANGUAGES[language]
        pairs = make_pairs(300, words=words, misreadings=misreadings)
        if language == "chinese":
            pairs = pairs.map(lambda row: {side: row[side].replace(" ", "") for side in ("ocr", "truth")})
        trainer = make_trainer("channel", pairs=pairs)
        trainer.train()
        return Corrector(trainer.model)

    return train


def test_decomposed_korean_gets_the_same_edits(corrector_for):
    ocr, truth = (unicodedata.normalize("NFD", text) for text in ("학생온 편지롤 보냈다", "학생은 편지를 보냈다"))

    assert corrector_for("korean").correct(ocr).text == truth


def test_greek_with_oxia_gets_oxia(corrector_for):
    assert corrector_for("greek").correct("το νερο ειναι κρ\u1f7bο").text == "το νερ\u1f79 ε\u1f77ναι κρ\u1f7bο"


def test_in_unspaced_text_a_character_is_flagged_and_not_its_line(corrector_for):
    [suspect] = Detector(corrector_for("chinese")).detect("我们己经到了学校门口")

    assert (suspect.start, suspect.text, suspect.candidates[0].text) == (2, "己", "已")


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_a_table_in_either_form_applies_to_text_in_either(tmp_path, form):
    (tmp_path / "table.tsv").write_text(unicodedata.normalize(form, "e\té\t50\n"), encoding="utf-8")
    injector = ErrorInjector(ConfusionTable.load(tmp_path / "table.tsv"), cer=0.1)

    composed, decomposed = (
        injector.corrupt([unicodedata.normalize(own, "été à côté " * 9)], [0])[0] for own in ("NFC", "NFD")
    )

    assert "e" in composed and decomposed == unicodedata.normalize("NFD", composed)


def test_joiners_are_part_of_a_word(tmp_path):
    words = ["نمی\u200cدانم", "क्\u200dष"]
    (tmp_path / "words.txt").write_text("\n".join(words), encoding="utf-8")
    lexicon = load_lexicon(tmp_path / "words.txt")

    assert all(word in lexicon for word in words) and "دانم" not in lexicon


def test_unspaced_lines_pair_with_their_paragraph(tmp_path):
    lines = ["春天的早晨我们一起走到河边看", "见许多小鸟在树上唱歌，大家都", "很高兴地回到了学校。"]
    (tmp_path / "ocr.txt").write_text("\n".join(lines), encoding="utf-8")
    (tmp_path / "truth.txt").write_text("".join(lines), encoding="utf-8")

    pairs = load_pairs(ocr=tmp_path / "ocr.txt", truth=tmp_path / "truth.txt")

    assert "".join(pairs["truth"]) == "".join(lines)
    assert score(predictions=pairs["ocr"], references=pairs["truth"]).corrected.cer == 0


def alto(words, attributes=""):
    strings = (
        f'<String ID="w{i}" HPOS="{100 * i}" VPOS="0" WIDTH="90" HEIGHT="9" CONTENT="{w}"/>'
        for i, w in enumerate(words)
    )
    return f"<alto><Layout><Page><TextLine {attributes}>{'<SP/>'.join(strings)}</TextLine></Page></Layout></alto>"


def hocr(words):
    spans = (
        f'<span class="ocrx_word" id="w{i}" title="bbox {100 * i} 0 {100 * i + 90} 9">{w}</span>'
        for i, w in enumerate(words)
    )
    return f'<html><body><div class="ocr_page"><span class="ocr_line">{" ".join(spans)}</span></div></body></html>'


def page(words, text=None, custom=""):
    def reading(text):
        return f"<TextEquiv><Unicode>{text}</Unicode></TextEquiv>" if text else ""

    elements = "".join(
        f'<Word id="w{i}" custom="readingOrder {{index:{i};}}">'
        f'<Coords points="{100 * i},0 {100 * i + 90},9"/>{reading(w)}</Word>'
        for i, w in enumerate(words)
    )
    line = f'<TextLine custom="{custom}">{elements}{reading(text)}</TextLine>'
    return f"<PcGts><Page><TextRegion>{line}</TextRegion></Page></PcGts>"


def changed(markup, text):
    """The line as it was read, and the document with `text` in its place."""
    document = read_layout(markup.encode(), name="page")
    data = document.rewritten([compute_edits(document.lines[0], text)], model="m").data
    assert read_layout(data, name="page").lines == [text]
    return document.lines[0], data.decode()


@pytest.mark.parametrize("layout", [alto, hocr, page, lambda words: page(words, " ".join(words))])
def test_unspaced_words_are_read_without_spaces_and_keep_their_boxes(layout):
    before, after = changed(layout(["我们", "己经", "到了", "3", "次"]), "我们已经到了3次")

    assert before == "我们己经到了3次" and after == layout(["我们", "已经", "到了", "3", "次"])


@pytest.mark.parametrize(
    "layout",
    [
        lambda words: alto(words[::-1]),
        lambda words: hocr(words[::-1]),
        lambda words: page(words[::-1]),
        lambda words: page(words[::-1], " ".join(words)),
        lambda words: page([word[::-1] for word in words], " ".join(words)),
        lambda words: page([word[::-1] for word in words[::-1]], " ".join(words)),
    ],
)
def test_right_to_left_words_keep_their_boxes_however_they_are_stored(layout):
    before, after = changed(layout(["שלוס", "לכל", "העולם"]), "שלום לכל העולם")

    assert before == "שלוס לכל העולם" and after == layout(["שלום", "לכל", "העולם"])
    assert changed(layout(["שלוםלכל", "העולם"]), "שלום לכל העולם") and changed(layout(["של", "ום", "לכל"]), "שלום לכל")


def test_the_tags_and_numbers_of_transkribus_follow_the_text():
    _, after = changed(page(["wentto", "Rome"], "wentto Rome", "place {length:4; name:x; offset:7;}"), "went to Rome")

    assert "place {length:4; name:x; offset:8;}" in after
    assert [part[0] for part in after.split("{index:")[1:]] == ["0", "1", "2"]


@pytest.mark.parametrize(
    "markup", [alto(["teh", "end"], 'CS="true"'), alto(["teh", "end"]).replace('ID="w0"', 'CS="1"')]
)
def test_words_that_a_person_checked_stay(markup):
    document = read_layout(markup.encode(), name="page")

    assert document.rewritten([compute_edits("teh end", "the end")], model="m").data == markup.encode()
    assert (0, 0, 3) in document.fixed_spans()


def test_utf8_behind_a_false_declaration_is_read_and_written_as_utf8(caplog):
    before, after = changed('<?xml version="1.0" encoding="windows-1252"?>' + alto(["cafè", "noir"]), "café noir")

    assert before == "cafè noir" and "is in UTF-8" in caplog.text
    assert after == '<?xml version="1.0" encoding="UTF-8"?>' + alto(["café", "noir"])


@pytest.mark.parametrize("method", ["rules", "spelling", "natas"])
def test_every_family_leaves_another_language_alone_with_one_notice(make_trainer, make_pairs, method, caplog):
    trainer = make_trainer(method, **{"max_steps": 60} if method == "natas" else {})
    trainer.train()
    corrector = Corrector(trainer.model, threshold=0)
    foreign = "the pig is in the pond and turns in it\nthis passion is morning things in print\n" * 3
    caplog.clear()

    with caplog.at_level(logging.WARNING):
        texts = [corrector.correct(text).text for text in (foreign, foreign, "pessi rnaður kom heim i gær")]

    assert texts[:2] == [foreign, foreign] and texts[2] != "pessi rnaður kom heim i gær"
    assert caplog.text.count("does not look like the model's language") == 1


def test_a_block_of_code_is_spared_where_a_long_text_is_cut(monkeypatch):
    monkeypatch.setattr("hf_ocrpost.correction.corrector.BLOCK_CHARACTERS", 100)
    line = "pessi rnaður kom heim i gær\n"
    corrector = Corrector.from_pretrained(Path(__file__).parents[1] / "compatibility/saved/channel")

    text = corrector.correct(f"{line * 2}```\n{line * 9}```\n{line * 2}").text

    assert text.count(line) == 9 and text.count("þessi") == 4
