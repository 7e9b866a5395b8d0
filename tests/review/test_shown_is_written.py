"""Whatever two tabs do, in any format, the outputs have the text that the page shows."""

import random
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from hf_ocrpost import InputError, JobOptions, correct_files
from hf_ocrpost.documents.registry import read_document
from hf_ocrpost.review.collection import open_collection
from hf_ocrpost.review.session import ReviewSession

PAGES = Path(__file__).parents[1] / "documents/layout/pages"
TYPED = ["", "x", "orð,", "tvö orð", "a-", "<&>", "日本", "שלום"]


def act(session, line, chance):
    """`line` may be out of date, as in another tab."""
    first, last = sorted(chance.choices(line["words"], k=2), key=lambda word: word["start"])
    text, kind = chance.choice(TYPED), chance.random()
    if kind < 0.4:
        session.decide(line["id"], line["version"], first["start"], chance.choice([first, last])["end"], text)
    elif kind < 0.85:
        typed = line["text"].replace(last["text"], text, 1)
        session.retype([(line["id"], line["version"], typed)], check=kind < 0.55, sure=True)
    elif line["version"]:
        session.take_back([chance.choice(line["version"])], sure=True)


def show(session):
    return [session.page(number) for number in range(session.progress()["pages"])]


def review_at_random(folder, output, rounds, chance):
    with open_collection([folder], output, "icelandic", JobOptions()) as collection:
        session = ReviewSession(collection)
        for _ in range(rounds):
            lines = [line for page in show(session) for line in page["lines"]]
            for line in chance.choices(lines, k=min(len(lines), 150)):
                with suppress(InputError):
                    act(session, line, chance)
        assert session.write_outputs() and not session.progress()["warning"]
        shown = {}
        for page in show(session):
            shown.setdefault(page["file"], []).extend(line["text"] for line in page["lines"] if line["text"].strip())
        return shown, session.progress()


def read_outputs(output, names):
    return {name: list(filter(str.strip, read_document(output / name).splitlines())) for name in names}


@pytest.mark.slow
def test_the_outputs_of_a_review_and_of_a_later_correct_are_what_was_shown(tmp_path):
    shutil.copytree(PAGES, pages := tmp_path / "pages")
    (pages / "plain.txt").write_text("og pað var  gott veður\n\thann kom heim um mozwzninn \n", "utf-8")

    shown, progress = review_at_random(pages, output := tmp_path / "out", 5, random.Random(0))

    assert progress["checked"] and progress["others"] > 5
    assert read_outputs(output, shown) == shown
    for name in shown:
        (output / name).unlink()
    correct_files(pages, output, model="icelandic")
    assert read_outputs(output, shown) == shown
