"""What every format owes its callers, and what a new one gets for a row of the registry."""

import io
import json
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost import load_text
from hf_ocrpost.documents import registry
from hf_ocrpost.documents.document import Block, BlockDocument, ReadOptions, edits_by_chunk, edits_by_segment
from hf_ocrpost.documents.tables import base
from hf_ocrpost.text import passages
from hf_ocrpost.text.edits import Edit, apply_edits


@given(st.lists(st.text("ap \n\f", max_size=30), min_size=1, max_size=8), st.booleans(), st.integers(1, 40))
def test_segments_tile_the_chunks_and_edits_survive_the_way_through_both(tmp_path_factory, texts, is_table, size):
    def save(texts):
        return "\n".join(json.dumps({"text": text}) if is_table else text for text in texts).encode()

    (path := tmp_path_factory.getbasetemp() / "document").write_bytes(save(texts))
    document = registry.open_document(path, ReadOptions(column="text" if is_table else None))
    with (
        patch.multiple(passages, CHUNK_CHARACTERS=size, MAX_LINE_LENGTH=12),
        patch.object(base, "BLOCK_CHARACTERS", size),
    ):
        chunks = list(document.chunks())
        whole, segments, start = "".join(chunk.text for chunk in chunks), document.segments(chunks), 0
        for chunk, own in document.with_segments(chunks):
            assert own[0].offset <= start and own[-1].offset < start + len(chunk.text)
            start += len(chunk.text)
        found = [(c, [Edit(i, i + 1, "p", "þþ") for i, char in enumerate(c.text) if char == "p"]) for c in chunks]
        edits, changes = edits_by_segment(segments, found), []
        document.write(output := io.BytesIO(), edits_by_chunk(chunks, segments, edits), changes.append)

    assert [(each.number, whole[each.offset :][: len(each.text)]) for each in segments] == list(
        enumerate(each.text for each in segments)
    )
    assert output.getvalue().replace(b"\\u00fe", "þ".encode()) == save(texts).replace(b"p", "þþ".encode())
    assert [change.corrected for change in changes] == [e.text.replace("p", "þþ") for e in segments if "p" in e.text]


class Cards(BlockDocument):
    """`CARDS|one|two`"""

    def __init__(self, source, options):
        self.name, self._texts = source.name, source.read().decode().split("|")[1:]

    def blocks(self):
        def rewrite(edits, model):
            return "|".join(["CARDS", *map(apply_edits, self._texts, edits)]).encode(), edits

        yield Block(self._texts, range(1, len(self._texts) + 1), rewrite)


@pytest.fixture
def cards(monkeypatch):
    row = registry.Format("cards", Cards, lambda opening: opening.startswith("CARDS|"))
    monkeypatch.setattr(registry, "FORMATS", [*registry.FORMATS, row])


def test_a_new_format_is_one_class_and_one_row(cards, cli, put):
    model, ocr, truth = ("--model", "icelandic"), "CARDS|Já|og pað var gott veður", "CARDS|Já|og það var gott veður"
    put("a.cards", ocr), put("b.txt", "Já\nog það var gott veður\n")

    assert cli("correct", "a.cards", *model, "--edits", "edits.jsonl").stdout.decode() == truth
    assert cli("detect", "a.cards", *model).stdout.decode().startswith("a.cards:2:4: pað")
    assert cli("apply", "edits.jsonl", "a.cards").stdout.decode() == truth
    assert cli("vote", "a.cards", "b.txt", "b.txt").stdout.decode() == truth
    assert load_text(Path("a.cards"))["text"][:] == ["Já", "og pað var gott veður"]
