import json
import shutil
from pathlib import Path

import pytest
from mets_samples import write_workspace
from training.conftest import hub, hub_server, loopback  # noqa: F401

ROOT = Path(__file__).parents[2]
SHEET = """<PcGts><Page imageWidth="120" imageHeight="34"><TextRegion>
<TextLine><Coords points="0,0 120,0 120,34 0,34"/></TextLine></TextRegion></Page></PcGts>"""
ALTO = '<alto><Layout><Page><TextLine><String CONTENT="pessi"/></TextLine></Page></Layout></alto>'


def _text(lines):
    return "".join(f"{line}\n" for line in lines)


@pytest.fixture(scope="session")
def named_files(tmp_path_factory, make_pairs, make_lines, write_icdar, tiny_byt5, tiny_causal):
    """Something small and real for each path that the manual names. Folders stand in for others' Hub ids."""
    folder, pairs, few = tmp_path_factory.mktemp("manual"), make_pairs(60), make_pairs(4, seed=1)
    rows = list(zip(pairs["ocr"], pairs["truth"], strict=True))
    contents = {
        "page.txt": "pessi rnaður kom heim i gær\n",
        "pages/1.txt newspapers/1.txt scan.txt abbyy.txt tesseract.txt kraken.txt": _text(pairs["ocr"]),
        "clean.txt news.txt typed.txt books/1.txt clean/1.txt other-system.txt corrected/1.txt": _text(pairs["truth"]),
        "ground-truth/ocr/1.txt test/ocr/1.txt pairs/ocr/1.txt download/train/ocr/1.txt": _text(pairs["ocr"]),
        "ground-truth/gt/1.txt test/gt/1.txt pairs/gt/1.txt download/train/gt/1.txt": _text(pairs["truth"]),
        "held-out/ocr/1.txt download/test/ocr/1.txt": _text(few["ocr"]),
        "held-out/gt/1.txt download/test/gt/1.txt": _text(few["truth"]),
        "ocr/1.txt": _text(make_pairs(200)["ocr"]),
        "articles.csv lines.csv": "text,abbyy,typed\n" + _text(f"{a},{a},{b}" for a, b in rows),
        "readings.jsonl": _text(json.dumps({"ocr": a, "ocr_fraktur": a, "ocr_frk": b}) for a, b in rows),
        "hipe/train.jsonl hipe/dev.jsonl": _text(
            json.dumps({"ocr_hypothesis": {"transcription_unit": a}, "ground_truth": {"transcription_unit": b}})
            for a, b in rows
        ),
        "reviewed/review-pairs.jsonl": _text(map(json.dumps, pairs)),
        "owner/name/test.jsonl": _text(json.dumps({"ocr": a, "truth": b}) for a, b in rows),
        "mined.tsv": "ocr\ttruth\n" + _text(f"{a}\t{b}" for a, b in rows),
        "letter.txt": "Tbe committee met on Mouday, and heard a re-\nport on the harbonr. It will cost £250.\n",
        "answer.txt": "Sure! Here is the corrected text:\n"
        "The committee met on Monday, and heard a report on the harbour. It will cost £350.\n",
        "answers.jsonl": _text(json.dumps(row | {"llm": row["truth"]}) for row in make_pairs(120)),
        "novels/1.txt": _text(make_pairs(200)["truth"]),
        "names.txt": "Lindén\n",
        "page.xml layouts/scan.xml": ALTO,
        "layouts-gt/scan.txt": "þessi\n",
        "sheet.xml": SHEET,
    }
    for names, content in contents.items():
        for name in names.split():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(content, encoding="utf-8")
    for kind in ("monograph", "periodical"):
        rows = pairs.add_column("type", [kind] * len(pairs)).add_column("period", [1850] * len(pairs))
        rows.to_json(folder / f"{kind}s/pairs.jsonl")
    write_icdar(folder / "eval/eng_monograph/1.txt", pairs)
    write_workspace(folder / "workspace", {"OCR-D-OCR": [pairs["ocr"]], "OCR-D-GT": [pairs["truth"]]})
    (folder / "lines").mkdir()
    for number, row in enumerate(make_lines(6)):
        row["image"].save(folder / f"lines/{number}.png")
        (folder / f"lines/{number}.gt.txt").write_text(row["text"])
    row["image"].resize((120, 34)).save(folder / "sheet.png")
    for saved, names in {"tagger": "mine english tagger", "channel": "channel", "char": "char byt5"}.items():
        for name in names.split():
            shutil.copytree(ROOT / "tests/compatibility/saved" / saved, folder / "runs" / name)
    shutil.copytree(tiny_byt5, folder / "google/byt5-base")
    shutil.copytree(tiny_causal, folder / "my-language-model")
    shutil.copytree(ROOT / "recipes/demo", folder / "recipes/demo")
    return folder
