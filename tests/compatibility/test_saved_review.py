"""Decisions, tables and lists of edits that an earlier release saved still give the text that they gave."""

import shutil
from pathlib import Path

import pytest

from hf_ocrpost.jobs.decisions import Decision, Decisions

SAVED = Path(__file__).parent / "saved"
REVIEW = SAVED / "review"


@pytest.mark.parametrize("name", ["review-decisions.jsonl", "review-decisions-2.jsonl"])
@pytest.mark.parametrize("is_added_to", [False, True])
def test_decisions_are_kept(cli, name, is_added_to):
    Path("out").mkdir()
    shutil.copy(REVIEW / name, "out/review-decisions.jsonl")
    if is_added_to:
        decisions = Decisions(Path("out"))
        decisions.take_back(decisions.add([Decision("page.txt", 0, "pessi rnaður kom heim", 13, 16, "fór")]))

    assert cli("correct", REVIEW / "page.txt", "--model", SAVED / "rules", "-o", "out/").status == 0
    assert Path("out/page.txt").read_text("utf-8") == "þessi maður kom heim\nog pað var gott veður.\n"


@pytest.mark.parametrize("name", ["suspects.csv", "suspects.xlsx", "edits.jsonl"])
def test_a_table_or_a_list_is_applied(cli, name):
    done = cli("apply", REVIEW / name, REVIEW / "page.txt")

    assert (done.status, done.stdout.decode()) == (0, "þessi maður kom heim\nog það var gott veður\n")
