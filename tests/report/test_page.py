import json
import subprocess
import sys
import tracemalloc

import pytest
from lxml import html

from hf_ocrpost.errors import InputError
from hf_ocrpost.metrics.scores import score
from hf_ocrpost.report import ReportLine, html_report


def report(lines, **options):
    return html.fromstring(html_report(lines, title="Report", **options).encode())


def text(node):
    return " ".join(" ".join(node.itertext()).split())


def text_of(page, id):
    return text(page.get_element_by_id(id))


def rows_of(page, id):
    return [text(row) for row in page.get_element_by_id(id).xpath(".//tbody/tr[th]")]


def listed(page):
    return json.loads(page.get_element_by_id("data").text)["rows"]


@pytest.mark.parametrize("variant", ["standard", "paper"])
def test_the_scores_are_those_of_score(lines, variant):
    lines += [ReportLine("second", 4, ". ", " ", ""), ReportLine("second", 5, "i\u0301 ", "i\u0301 ", "í")]
    _, _, ocr, corrected, truth, *_ = zip(*lines, strict=True)
    scores = score(predictions=corrected, references=truth, ocr=ocr, variant=variant)

    page = report(lines, variant=variant)

    assert [cell.text for cell in page.xpath("//*[@id='scores']//b")] == [
        format(getattr(side, name), style)
        for name, style in {"cer": ".2%", "wer": ".2%", "chrf": ".2f", "bleu": ".2f"}.items()
        for side in (scores.ocr, scores.corrected)
    ]
    for name in ("cer", "wer"):
        value, (low, high) = getattr(scores, f"{name}_reduction"), getattr(scores, f"{name}_reduction_interval")
        expected = f"{value:.1%} 95% interval {low:.1%} to {high:.1%}".replace("-", "−")
        assert text_of(page, f"{name}-reduction").endswith(expected)
    counts = scores.lines
    assert text_of(page, "line-counts").endswith(f"{counts.better} {counts.worse} worse, {counts.same} the same")
    assert sum(row[3] > 0 for row in listed(page)) == counts.better
    second = score(predictions=corrected[3:], references=truth[3:], ocr=ocr[3:], variant=variant)
    assert rows_of(page, "documents")[1].endswith(
        f"{second.ocr.cer:.2%} → {second.corrected.cer:.2%} {second.ocr.wer:.2%} → {second.corrected.wer:.2%}"
    )
    assert page.findtext(".//footer") == scores.signature


def test_the_interval_of_a_rate_is_the_binomial_one_for_lines_of_one_character():
    page = report([ReportLine("a", 1, "p", "þ", "þ")] * 80 + [ReportLine("a", 1, "þ", "þ", "þ")] * 320)

    before, after = (cell.text for cell in page.xpath("//*[@id='scores']//small")[:2])
    assert [float(end.strip("%")) for end in before.split(" to ")] == pytest.approx([16.1, 23.9], abs=0.5)
    assert after == "0.00% to 0.00%"


@pytest.mark.parametrize(
    ("ocr", "corrected", "truth", "fixed", "missed", "introduced"),
    [
        ("rnaður i gær", "maður i gaer", "maður í gær", ["rn → m 1"], ["i → í 1"], ["æ → ae 1"]),
        ("bósti", "þósti", "pósti", [], ["b → p 1"], []),
        ("bósti", "lnósti", "pósti", [], ["b → p 1"], ["p → ln 1"]),
        ("pab", "þeb", "þab", ["p → þ 1"], [], ["a → e 1"]),
        ("pað er got", "það er got", "það er gott", ["p → þ 1"], ["nothing → t 1"], []),
        ("ogþað", "og það", "og það", ["nothing → ␣ 1"], [], []),
    ],
)
def test_errors_are_fixed_missed_or_introduced(ocr, corrected, truth, fixed, missed, introduced):
    page = report([ReportLine("a", 1, ocr, corrected, truth)])

    assert [rows_of(page, kind) for kind in ("fixed", "missed", "introduced")] == [fixed, missed, introduced]


def test_confidence_bins_count_better_and_worse_lines(lines):
    assert rows_of(report(lines), "confidence") == [
        "0.90–1.00 1 1 0",
        "0.80–0.89 0 0 0",
        "0.70–0.79 1 1 0",
        "0.60–0.69 1 0 0",
        "0.50–0.59 1 0 1",
    ]


def test_many_documents_are_plotted_and_the_worsened_ones_named():
    lines = [ReportLine(f"good {index}", 1, "pað" + "a" * index, *["það" + "a" * index] * 2) for index in range(40)]

    page = report([*lines, ReportLine("harmed", 1, "fór", "for", "fór")])

    assert "40 better" in text_of(page, "scatter") and "1 worse" in text_of(page, "scatter")
    (worse,) = page.xpath("//path[@class='points worse']/@d")
    assert worse.startswith("M0 50m")
    assert len(rows_of(page, "documents")) == 15 and rows_of(page, "documents")[0].startswith("harmed ▼ worse")


def test_without_truth_it_counts_changes(lines):
    page = report((line._replace(truth=None) for line in lines), total_lines=200)

    assert text_of(page, "changed-lines") == "Lines changed 4 2.0% of 200"
    assert rows_of(page, "documents") == ["first 3", "second 2"]
    assert rows_of(page, "changes")[:2] == ["p → þ 2", "rn → m 1"]


def test_past_the_limit_worse_and_low_confidence_lines_are_kept_in_order_with_a_notice(lines):
    judged = report([*lines, ReportLine("third", 9, "já", "ja", "já", 0.99)], max_lines=3)
    unjudged = report((line._replace(truth=None) for line in lines), max_lines=3)

    assert [row[2] for row in listed(judged)] == [0.55, 0.6, 0.99]
    assert "room for 3 lines, so it leaves out 4 lines" in text_of(judged, "left-out")
    assert [row[2] for row in listed(unjudged)] == [0.7, 0.55, 0.6]
    assert "leaves out 1 line." in text_of(unjudged, "left-out") and "4" in text_of(unjudged, "changed-lines")


def test_without_truth_memory_does_not_grow_with_the_lines():
    def peak(count):
        lines = (ReportLine("a", n, f"p {n:01000}", f"þ {n:01000}", confidence=0.9) for n in range(count))
        tracemalloc.start()
        try:
            html_report(lines, title="Report", max_lines=100)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(500) + 500_000 > peak(3000)


def test_a_long_line_takes_the_room_of_several():
    long = ReportLine("a", 1, "p" + "x" * 4000, "þ" + "x" * 4000, confidence=0.5)
    short = [ReportLine("a", number, "p", "þ", confidence=0.9) for number in range(2, 6)]

    assert [[row[1] for row in listed(report([long, *short], max_lines=room))] for room in (2, 4)] == [[2, 3], [1, 2]]


def test_words_are_counted_as_the_terminal_counts_them(lines):
    _, _, ocr, corrected, truth, *_ = zip(*lines, strict=True)

    printed = str(score(predictions=corrected, references=truth, ocr=ocr))

    assert "words: 3 corrected, 1 over-corrected, 3 missed" in printed
    assert text_of(report(lines), "word-counts") == "Words corrected 3 1 over-corrected, 3 missed"


@pytest.mark.parametrize("truth", ["", "\0 \udcff"])
def test_odd_text_and_names_that_are_not_unicode_can_be_written(truth):
    page = report([ReportLine("bad\udcff.txt", 1, "\0p\udcff", "\0þ\udcff", truth)])

    assert rows_of(page, "documents")[0].startswith(r"bad\udcff.txt")
    assert listed(page)[0][5][0][0] == [r"\x00", "p", "þ", r"\udcff"]


def test_no_lines_make_a_page_that_says_so():
    assert "No line was changed, of 1,200." in text(report([], total_lines=1200))


def test_truth_for_some_lines_only_is_refused(lines):
    with pytest.raises(InputError, match="every line or for none, found that third:7"):
        report([*lines, ReportLine("third", 7, "a", "b")])


def test_reporting_does_not_load_torch():
    code = "import sys, hf_ocrpost.report; print(sorted({'torch', 'datasets'} & set(sys.modules)))"

    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
