import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.jobs.decisions import DECISIONS_FILE, Decision, Decisions
from hf_ocrpost.jobs.overlay import overlay
from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits


def decision(text):
    return Decision("a.txt", 0, "pað var", 0, 3, text)


def test_a_file_that_is_cut_anywhere_keeps_its_whole_actions_and_takes_more(tmp_path):
    written = Decisions(tmp_path)
    written.add([decision("það")]), written.add([decision("bað\u2028")])
    data = written.path.read_bytes()

    for size in range(0, len(data), 7):
        written.path.write_bytes(data[:size])
        Decisions(tmp_path).add([decision("nýtt")])

        expected = ["það", "nýtt"] if data[:size].count(b"\n") == 2 else ["nýtt"]
        assert [each.decision.text for each in Decisions(tmp_path).in_file("a.txt")] == expected


def test_what_another_program_has_added_is_not_written_over(tmp_path):
    one, other = Decisions(tmp_path), Decisions(tmp_path)
    one.add([decision("það")])

    with pytest.raises(OSError, match="another program"):
        other.add([decision("bað")])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"format_version": 3}\n', "upgrade"),
        ('{"format_version": 2}\n{"undo": 1}\n', "line 2"),
        ('{"format_version": 1}\n{"action": 1, "dec\n{"undo": 1}\n', "line 2"),
        ('{"format_version": 1}\n{"action": 1, "decisions": [{"file": 3}]}\n', "line 2"),
    ],
)
def test_correct_stops_sooner_than_lose_decisions(cli, put, content, message):
    put(f"out/{DECISIONS_FILE}", content)
    output = put("out/a.txt", "reviewed")

    assert message in cli("correct", put("a.txt", "pað var"), "--model", "icelandic", "-o", "out/").refusal
    assert output.read_text() == "reviewed"


@given(st.lists(st.sampled_from(["", "a", "bb", "c d"]), min_size=1, max_size=6), st.text("wx ", max_size=20))
def test_decided_words_prevail_over_any_edits_and_leave_single_spaces(words, by_model):
    ocr = " ".join("ww" for _ in words)
    spans = [Edit(3 * index, 3 * index + 2, "ww", word) for index, word in enumerate(words)]

    assert apply_edits(ocr, overlay(ocr, compute_edits(ocr, by_model), spans)) == " ".join(filter(None, words))
