"""`correct_files`, as a program calls it. The command's tests cover the rest, since it makes the same call."""

import json
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save

from hf_ocrpost import InputError, JobOptions, correct_files
from hf_ocrpost.documents.model_folder import add_checksums
from hf_ocrpost.jobs import state

SAVED = Path(__file__).parents[1] / "compatibility/saved"
MODEL = SAVED / "channel"
OCR, TRUTH = "pessi rnaður kom heim\n", "þessi maður kom heim\n"
ALTO = """<alto><Layout><Page><TextLine ID="l1"><String ID="w1" CONTENT="kom"/><SP/><String ID="w2" CONTENT="pessi"/>
<SP/><String CONTENT="rnaður"/><SP/><String ID="w4" CONTENT="heim"/></TextLine></Page></Layout></alto>"""


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_folder_is_corrected_with_its_reports_and_bad_files_are_skipped(put):
    put("in/1.txt", OCR), put("in/2.txt", b"\x89PNG\r\n")

    result = correct_files("in", Path("out"), model=MODEL, edits="edits.jsonl", html="changes.html")

    assert (result.files, result.lines, result.edits, result.skipped) == (1, 1, 2, [Path("in/2.txt")])
    assert Path("out/1.txt").read_text("utf-8") == TRUTH and "Corrections to in" in Path("changes.html").read_text(
        "utf-8"
    )
    assert [json.loads(line)["after"] for line in Path("edits.jsonl").read_bytes().splitlines()] == ["þ", "m"]


def test_the_command_and_the_function_resume_each_others_jobs_unless_an_option_differs(cli, put):
    put("in/1.txt", OCR), put("names.txt", "rnaður\n")
    cli("correct", "in", "--model", MODEL, "-o", "out", "--keep", "names.txt", "--threshold", "0.5")

    same = correct_files("in", "out", model=MODEL, options=JobOptions(keep=["rnaður"], threshold=0.5, device="cpu"))
    other = correct_files("in", "out", model=MODEL, options=JobOptions(threshold=0.5))

    assert (same.resumed, same.edits, other.resumed, other.edits) == (1, 1, 0, 2)


@pytest.mark.parametrize("changed", [(1.0, "new code"), (2.0, "code")], ids=["code", "weights"])
def test_a_job_is_done_again_after_a_change_of_our_code_or_of_packaged_weights(put, monkeypatch, changed):
    def release(name, weight, code):
        put(f"{name}/text/lines.py", code)
        weights = put(f"{name}/models/pretrained/french/model.safetensors", save({"w": np.full(3, weight)}))
        add_checksums(weights.parent)
        monkeypatch.setattr(state, "_PACKAGE", weights.parents[3])
        return correct_files("in", "out", model=MODEL).resumed

    put("in/1.txt", OCR)

    assert (state._PACKAGE / "text/lines.py").exists()
    assert [release("old", 1.0, "code"), release("moved", 1.0, "code"), release("new", *changed)] == [0, 1, 0]


def test_a_change_names_the_layout_element_of_each_edit_even_when_resumed(put):
    put("in/page.xml", ALTO)
    changes = []

    for _ in range(2):
        result = correct_files("in", "out", model=MODEL, on_change=lambda *change: changes.append(change))

    assert result.resumed == 1 and changes[0] == changes[1]
    assert (changes[0][0], changes[0][1].elements) == (Path("in/page.xml"), ("w2", "l1"))


def test_a_column_is_corrected_and_a_diff_needs_no_output(put, capsys):
    put("rows.csv", f"id,text\n1,{OCR}")

    correct_files("rows.csv", None, model=MODEL, options=JobOptions(column="text"), diff=True)

    assert "þ" in capsys.readouterr().out and [path.name for path in Path().iterdir()] == ["rows.csv"]


def test_no_output_replaces_the_list_of_what_to_keep(put):
    put("page.txt", OCR), put("names.txt", "Laxness\n")

    for keep in ("names.txt", [Path("names.txt"), "Lindén"]):
        with pytest.raises(InputError, match=r"names\.txt is in both"):
            correct_files("page.txt", "names.txt", model=MODEL, options=JobOptions(keep=keep))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: correct_files([], "out", model=MODEL), "found none"),
        (lambda: correct_files(7, "out", model=MODEL), "as inputs, found int"),
        (lambda: correct_files("a.txt", 7, model=MODEL), "as output, found int"),
        (lambda: correct_files("a.txt", "out", model=1), "as model, found int"),
        (lambda: correct_files("a.txt", "out", model=MODEL, options={"threshold": 1}), "JobOptions.*found dict"),
        (lambda: JobOptions(threshold=2), "threshold to be from 0 to 1"),
        (lambda: JobOptions(screen=object()), "as the screen, found object"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
