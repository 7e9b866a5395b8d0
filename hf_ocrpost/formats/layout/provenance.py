"""The record of a change, in the place that each format has for it. It has no time, so that runs repeat."""

import re
from typing import NamedTuple

from hf_ocrpost.formats.layout.patch import Patch, escape, quoted
from hf_ocrpost.formats.layout.tree import Node, joined
from hf_ocrpost.version import __version__

_SOFTWARE = "hf-ocrpost"
_FIRST_PAGE_WITH_ITEMS = "2018"


class Step(NamedTuple):
    activity: str
    model: str


def record_in_alto(patch: Patch, root: Node, done: Step) -> None:
    # A new Description would have to state a unit of measurement, which is not known.
    if not (description := root.child("Description")):
        return
    prefix = description.prefix

    def element(name: str, content: str, attributes: str = "") -> str:
        return f"<{prefix}{name}{attributes}>{content}</{prefix}{name}>"

    step = (
        element("processingStepDescription", f"OCR {done.activity}")
        + element("processingStepSettings", escape(f"model: {done.model}"))
        + element("processingSoftware", element("softwareName", _SOFTWARE) + element("softwareVersion", __version__))
    )
    identity = f' ID="{patch.new_id(_SOFTWARE)}"'
    if "ns-v4" in _namespace(root):
        patch.append(description, element("Processing", step, identity))
    elif earlier := description.named("OCRProcessing"):
        patch.append(earlier[-1], element("postProcessingStep", step))
    else:
        steps = element("ocrProcessingStep", "") + element("postProcessingStep", step)
        patch.append(description, element("OCRProcessing", steps, identity))


def record_in_page(patch: Patch, root: Node, done: Step) -> None:
    if not (metadata := root.child("Metadata")):
        return
    prefix = metadata.prefix
    year = re.search(r"/(\d{4})-\d\d-\d\d", _namespace(root))
    note = escape(f"OCR {done.activity}: {_summary(done.model)}")
    if year and year[1] >= _FIRST_PAGE_WITH_ITEMS:
        labels = "".join(
            f'<{prefix}Label type="{kind}" value={quoted(value)}/>'
            for kind, value in (("model", done.model), ("version", __version__))
        )
        patch.append(
            metadata,
            f'<{prefix}MetadataItem type="processingStep" name="recognition/{done.activity}" value="{_SOFTWARE}">'
            f"<{prefix}Labels>{labels}</{prefix}Labels></{prefix}MetadataItem>",
        )
    elif comments := metadata.child("Comments"):
        old = joined(comments.texts())
        if old:
            patch.insert(comments.content_end, note if old[-1].isspace() else f"; {note}")
        else:
            patch.append(comments, note)
    elif last_change := metadata.child("LastChange"):
        patch.insert(last_change.end, f"{last_change.indentation}<{prefix}Comments>{note}</{prefix}Comments>")


def record_in_hocr(patch: Patch, root: Node, done: Step) -> None:
    if head := next(root.descendants("head"), None):
        patch.append(head, f'<{head.prefix}meta name="ocr-{done.activity}" content={quoted(_summary(done.model))}/>')


def _summary(model: str) -> str:
    return f"{_SOFTWARE} {__version__}, model {model}"


def _namespace(root: Node) -> str:
    return root.get(f"xmlns:{root.prefix}".removesuffix(":"))
