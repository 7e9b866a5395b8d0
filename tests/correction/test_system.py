"""Any proposer gets the guard, the threshold and the writer, and needs no torch."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost import Corrector, Detector, InputError
from hf_ocrpost.correction.system import System
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text import passages
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.lines import split_lines
from hf_ocrpost.text.passages import Chunk, split_chunks

SAVED = Path(__file__).parents[1] / "compatibility/saved"
WITHOUT_TORCH = """
import json, sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

sys.modules.update(torch=None, transformers=None)
from safetensors.numpy import load_file

from hf_ocrpost import Corrector
from hf_ocrpost.models.tagger.candidates.second_pass import TwoPassProposer
from hf_ocrpost.correction.system import System
from hf_ocrpost.models.tagger.alphabet import Alphabet, Labels
from hf_ocrpost.models.tagger.edit_rules import score_by_rules
from hf_ocrpost.models.tagger.proposer import LatticeProposer
from hf_ocrpost.models.tagger.tables import LatticeTables
from hf_ocrpost.models.settings import Settings

folder, text = Path(sys.argv[1]), Path(sys.argv[2]).read_text("utf-8")
config = SimpleNamespace(**json.loads((folder / "config.json").read_bytes()))
arrays = {name.removeprefix("tables."): array for name, array in load_file(folder / "model.safetensors").items()}
tables = LatticeTables(Alphabet(config.characters), Labels(config.edits), arrays)
first = LatticeProposer(tables, partial(score_by_rules, tables), config.weights)
system = System(TwoPassProposer(first, config.ranker), Settings.from_config(config))
print(json.dumps([[edit.start, edit.after, edit.confidence] for edit in Corrector(system).correct(text).edits]))
"""


class Replaces(Proposer):
    def __init__(self, old="rn", new="m"):
        self.old, self.new, self.seen = old, new, []

    def propose(self, passages, *, unrelated_lines):
        self.seen += passages
        return [
            [
                Proposal(index, Edit(*found.span(), found[0], self.new), (3.0,))
                for index, line in enumerate(passage)
                for found in re.finditer(self.old, line)
            ]
            for passage in passages
        ]


def corrector_for(proposer, window=128, **options):
    return Corrector(System(proposer, Settings(window=window)), **options)


def run_python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, check=True).stdout


def test_a_proposer_that_is_no_model_corrects_and_detects():
    text = "the rnan from Lucerne wrote `rnore` code"
    corrector = corrector_for(Replaces(), keep=["Lucerne"])

    assert corrector.correct(text).text == "the man from Lucerne wrote `rnore` code"
    assert corrector_for(Replaces(), threshold=0.99).correct(text).text == text
    assert [(each.text, each.candidates[0].text) for each in Detector(corrector).detect(text)] == [("rnan", "man")]


def test_options_that_need_a_model_are_refused():
    with pytest.raises(InputError, match="precision is only for a model"):
        corrector_for(Replaces(), precision="int8")
    with pytest.raises(InputError, match="raw output is only for encoder-decoders"):
        corrector_for(Replaces()).raw_outputs(["the rnan"])


def test_the_guard_keeps_a_proposers_control_tokens():
    proposer = Replaces()
    proposer.control_token_spans = lambda line: [found.span() for found in re.finditer("TURNturn", line)]

    assert corrector_for(proposer).correct("the rnan said TURNturn").text == "the man said TURNturn"


def test_the_guard_keeps_the_edges_at_which_a_long_line_was_cut():
    text = "rnany a rnan saw the barn"
    chunks = [Chunk(text), Chunk(text, cut_left=True, cut_right=True)]

    corrected = [each.text for each in corrector_for(Replaces()).correct_many(chunks)]

    assert corrected == ["many a man saw the bam", "rnany a man saw the barn"]


@given(st.lists(st.text("ab ", max_size=30), min_size=1, max_size=12))
def test_a_passage_says_where_each_of_its_lines_is_from(lines):
    # A column's gap is not in the prose that the offsets refer to.
    proposer, text = Replaces(), re.sub(r"(?<=\S)  +(?=\S)", " ", "\n".join(lines))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(passages, "CHUNK_CHARACTERS", 40)
        corrector_for(proposer, window=10).correct_many(split_chunks([text], "page 7"))

    places = [place for each in proposer.seen for place in zip(each, each.line_numbers, each.columns, strict=True)]
    assert all(split_lines(text)[number][0].startswith(line, column) for line, number, column in places)
    assert "".join("".join(line for line, _, _ in places).split()) == "".join(text.split())
    assert {each.document for each in proposer.seen} <= {"page 7"}


def test_rows_tell_the_proposer_their_document():
    proposer = Replaces()

    corrector_for(proposer).correct_lines(["one line", "another", "a third"], documents=["a", "a", "b"])

    assert [(each.document, list(each.line_numbers)) for each in proposer.seen] == [("a", [0, 1]), ("b", [0])]


@pytest.mark.slow
def test_a_noisy_channel_model_gives_the_same_edits_without_torch(tiny_channel):
    edits = Corrector.from_pretrained(tiny_channel).correct((SAVED / "pages/1.txt").read_text("utf-8")).edits

    found = json.loads(run_python(WITHOUT_TORCH, tiny_channel, SAVED / "pages/1.txt"))

    assert edits and found == [[edit.start, edit.after, edit.confidence] for edit in edits]


@pytest.mark.slow
def test_loading_a_model_imports_no_other_family():
    code = "import sys, hf_ocrpost; hf_ocrpost.Corrector.from_pretrained(sys.argv[1]); print(*sys.modules)"

    imported = run_python(code, SAVED / "rules").decode().split()

    families = [f"baselines.{name}" for name in ("rules", "spelling", "words")]
    families += [f"models.{name}" for name in ("tagger", "composite", "recognizer", "generative.search")]
    assert [name for name in [*families, "training"] if f"hf_ocrpost.{name}" in imported] == ["baselines.rules"]
