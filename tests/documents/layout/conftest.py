import os
import re
from itertools import pairwise
from pathlib import Path

import pytest
from lxml import etree

from hf_ocrpost.documents.registry import find_format, read_layout
from hf_ocrpost.text.edits import Edit, apply_edits
from hf_ocrpost.text.encodings import peek

PAGES = Path(__file__).parent / "pages"
_MARKED_EDIT = re.compile(r"\[(.*?)\|(.*?)\]")
_SCHEMAS = {"ns-v2": "alto-2-*", "ns-v3": "alto-3-*", "ns-v4": "alto-4-*"}
_MAY_GROW = {"Description", "ReadingOrder", "Metadata", "head"}


@pytest.fixture(scope="session")
def own_pages():
    return {path.name: path.read_bytes() for path in sorted(PAGES.iterdir())}


@pytest.fixture(scope="session")
def real_pages(shared_data):
    paths = [path for kind in ("alto", "page", "hocr") for path in sorted((shared_data / "formats" / kind).iterdir())]
    return {f"{path.parent.name}-{path.name}": path.read_bytes() for path in paths}


@pytest.fixture(scope="session")
def rewrite():
    """Makes the edits marked in lines such as `[rn|m]aður`, and checks which are applied and how they read back."""

    def rewrite(data, *marked_lines, left_out=0, model="tiny"):
        document = read_layout(data.encode() if isinstance(data, str) else data, name="page")
        edits = [[] for _ in document.lines]
        for marked in marked_lines:
            index = document.lines.index(_MARKED_EDIT.sub(r"\1", marked))
            for found in _MARKED_EDIT.finditer(marked):
                start = len(_MARKED_EDIT.sub(r"\1", marked[: found.start()]))
                edits[index].append(Edit(start, start + len(found[1]), found[1], found[2]))
        result = document.rewritten(edits, model=model)
        assert sum(map(len, edits)) - sum(map(len, result.applied)) == left_out
        assert read_layout(result.data, name="page").lines == list(map(apply_edits, document.lines, result.applied))
        return result.data

    return rewrite


@pytest.fixture(scope="session")
def valid_against(shared_data):
    """The names of the published schemas that accept a document."""
    folder = shared_data / "formats" / "xsd"
    schemas = {}

    def schema(path):
        if path not in schemas:
            tree = etree.parse(path)
            for imported in tree.iterfind("{*}import"):
                imported.set("schemaLocation", os.fspath(folder / "xlink.xsd"))
            schemas[path] = etree.XMLSchema(tree)
        return schemas[path]

    def valid_against(data):
        if find_format(peek(data)).name == "hOCR":
            return set()
        root = etree.fromstring(data)
        version = (etree.QName(root).namespace or "").rstrip("#").rpartition("/")[2]
        pattern = _SCHEMAS.get(version, f"page-{version}*" if version else "alto-1-*")
        return {path.name for path in folder.glob(pattern) if schema(path).validate(root)}

    return valid_against


@pytest.fixture(scope="session")
def assert_intact():
    """Judges a rewritten document with lxml, which the product does not use."""

    def parsed(data):
        try:
            return etree.fromstring(data, etree.XMLParser(resolve_entities=False)), True
        except etree.XMLSyntaxError:
            return etree.fromstring(data, etree.HTMLParser(encoding="utf-8")), False

    def is_word(element):
        return etree.QName(element).localname in ("String", "SP", "Word") or "_word" in element.get("class", "")

    def frame(root):
        """Everything but the words and the record of the step."""
        found, waiting = [], [root]
        while waiting:
            element = waiting.pop()
            if not isinstance(element.tag, str):
                found.append(element.text)
            elif not is_word(element) and etree.QName(element).localname not in _MAY_GROW:
                attributes = {key: value for key, value in element.items() if key not in ("title", "custom")}
                box = re.findall(r"bbox[ \d]+", element.get("title", ""))
                found.append((element.tag, element.prefix, attributes, box))
                waiting += element
        return found

    def text_of(element):
        readings = sorted(element.findall("{*}TextEquiv"), key=lambda reading: int(reading.get("index", 0)))
        return "".join((readings[0].findtext("{*}Unicode") or "").split()) if readings else ""

    def disagreements(root):
        found = set()
        for outer, inner in (("TextRegion", "TextLine"), ("TextLine", "Word"), ("Word", "Glyph")):
            for element in root.iter(f"{{*}}{outer}"):
                parts = "".join(map(text_of, element.findall(f"{{*}}{inner}")))
                if parts and text_of(element) not in ("", parts):
                    found.add(element.get("id"))
        strings = list(root.iter("{*}String"))
        for first, second in pairwise(strings):
            if (first.get("SUBS_TYPE"), second.get("SUBS_TYPE")) == ("HypPart1", "HypPart2"):
                whole = re.sub("(-|Â?¬)$", "", first.get("CONTENT")) + second.get("CONTENT")
                if {first.get("SUBS_CONTENT"), second.get("SUBS_CONTENT")} - {"", None, whole}:
                    found.add(whole)
        return found

    def assert_intact(before, after):
        (old, was_well_formed), (new, is_well_formed) = parsed(before), parsed(after)
        assert is_well_formed or not was_well_formed
        if is_well_formed != was_well_formed:
            new = etree.fromstring(after, etree.HTMLParser(encoding="utf-8"))
        assert frame(new) == frame(old)
        assert disagreements(new) <= disagreements(old)
        for path in ("//*[@SUBS_TYPE='HypPart1']", "//*[@SUBS_TYPE='HypPart2']", "//comment()"):
            assert len(new.xpath(path)) == len(old.xpath(path))
        old_ids, new_ids = (root.xpath("//@ID | //@id") for root in (old, new))
        assert len(new_ids) - len(set(new_ids)) <= len(old_ids) - len(set(old_ids))
        references = {name for names in new.xpath("//@REF | //@regionRef") for name in names.split()}
        assert not references & (set(old_ids) - set(new_ids))
        assert (b"hf-ocrpost" in after) == (after != before)

    return assert_intact
