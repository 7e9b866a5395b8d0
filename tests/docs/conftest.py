import json
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHEET = """<PcGts><Page imageWidth="120" imageHeight="34"><TextRegion>
<TextLine><Coords points="0,0 120,0 120,34 0,34"/></TextLine></TextRegion></Page></PcGts>"""
ALTO = '<alto><Layout><Page><TextLine><String CONTENT="pessi"/></TextLine></Page></Layout></alto>'


@pytest.fixture(scope="session")
def named_files(tmp_path_factory, make_pairs, make_lines, write_icdar):
    """Something small and real for each path that the manual names."""
    folder, pairs = tmp_path_factory.mktemp("manual"), make_pairs(60)
    ocr, truth = ("".join(f"{line}\n" for line in pairs[side]) for side in ("ocr", "truth"))
    rows = list(zip(pairs["ocr"], pairs["truth"], strict=True))
    contents = {
        "page.txt pages/1.txt newspapers/1.txt ocr/1.txt scan.txt abbyy.txt tesseract.txt kraken.txt": ocr,
        "clean.txt news.txt typed.txt books/1.txt clean/1.txt other-system.txt corrected/1.txt": truth,
        "ground-truth/ocr/1.txt test/ocr/1.txt held-out/ocr/1.txt pairs/ocr/1.txt": ocr,
        "ground-truth/gt/1.txt test/gt/1.txt held-out/gt/1.txt pairs/gt/1.txt": truth,
        "articles.csv lines.csv": "text,abbyy,typed\n" + "".join(f"{a},{a},{b}\n" for a, b in rows),
        "lines.jsonl readings.jsonl": "".join(
            json.dumps({"ocr": a, "ocr_fraktur": a, "ocr_frk": b}) + "\n" for a, b in rows
        ),
        "mined.tsv": "ocr\ttruth\n" + "".join(f"{a}\t{b}\n" for a, b in rows),
        "table.tsv": "p\tþ\t20\nrn\tm\t10\n",
        "names.txt": "Lindén\n",
        "page.xml": ALTO,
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
    (folder / "lines").mkdir()
    for number, row in enumerate(make_lines(6)):
        row["image"].save(folder / f"lines/{number}.png")
        (folder / f"lines/{number}.gt.txt").write_text(row["text"])
    row["image"].resize((120, 34)).save(folder / "sheet.png")
    models = {"tagger": "mine english tagger", "channel": "channel", "char": "char byt5", "context": "context"}
    for saved, names in models.items():
        for name in names.split():
            shutil.copytree(ROOT / "tests/compatibility/saved" / saved, folder / "runs" / name)
    shutil.copytree(ROOT / "recipes/demo", folder / "recipes/demo")
    return folder
