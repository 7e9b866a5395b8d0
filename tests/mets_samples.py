"""Small workspaces, written as OCR-D writes them."""

from xml.sax.saxutils import escape

PAGE_TYPE = "application/vnd.prima.page+xml"
OCR_PAGES = [["pessi rnaður kom heim i gær", "og pað var gott veður"], ["hann fór paðan um morguninn"]]
TRUE_PAGES = [["þessi maður kom heim í gær", "og það var gott veður"], ["hann fór þaðan um morguninn"]]


def _element(tag, name, left, right, top, bottom, text, inner=""):
    points = f"{left},{top} {right},{top} {right},{bottom} {left},{bottom}"
    reading = f"<TextEquiv><Unicode>{escape(text)}</Unicode></TextEquiv>"
    return f'<{tag} id="{name}"><Coords points="{points}"/>{inner}{reading}</{tag}>'


def page_xml(lines, file_id="page"):
    """With text in its region, lines and words."""
    markup = ""
    for row, line in enumerate(lines):
        top, bottom = 40 * row, 40 * row + 30
        words = "".join(
            _element("Word", f"w{row}_{place}", 100 * place, 100 * place + 90, top, bottom, word)
            for place, word in enumerate(line.split())
        )
        markup += _element("TextLine", f"l{row}", 0, 2000, top, bottom, line, words) + "\n"
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<PcGts xmlns="http://schema.primaresearch.org/PAGE/gts/pagecontent/2019-07-15" pcGtsId="{file_id}">'
        "<Metadata><Creator>test</Creator><Created>2020-01-01T00:00:00</Created>"
        "<LastChange>2020-01-01T00:00:00</LastChange></Metadata>\n"
        '<Page imageFilename="scan.png" imageWidth="2000" imageHeight="3000">'
        + _element("TextRegion", "r", 0, 2000, 0, 3000, "\n".join(lines), markup)
        + "</Page></PcGts>\n"
    )


def mets_xml(groups):
    """`groups` has a list of (page number or None, id, location, media type) for each group."""
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<mets:mets xmlns:mets="http://www.loc.gov/METS/" xmlns:xlink="http://www.w3.org/1999/xlink">',
        "  <!-- Bókasafn &amp; skjalasafn -->",
        "  <mets:fileSec>",
    ]
    for group, files in groups.items():
        lines.append(f'    <mets:fileGrp USE="{group}">')
        for _, name, location, media_type in files:
            lines += [
                f'      <mets:file ID="{name}" MIMETYPE="{media_type}">',
                f'        <mets:FLocat LOCTYPE="OTHER" OTHERLOCTYPE="FILE" xlink:href="{location}"/>',
                "      </mets:file>",
            ]
        lines.append("    </mets:fileGrp>")
    lines += ["  </mets:fileSec>", '  <mets:structMap TYPE="PHYSICAL">', '    <mets:div TYPE="physSequence">']
    every = [file for files in groups.values() for file in files]
    for number in sorted({file[0] for file in every} - {None}):
        lines.append(f'      <mets:div TYPE="page" ID="PHYS_{number}">')
        lines += [f'        <mets:fptr FILEID="{name}"/>' for page, name, *_ in every if page == number]
        lines.append("      </mets:div>")
    return "\n".join([*lines, "    </mets:div>", "  </mets:structMap>", "</mets:mets>", ""])


def write_workspace(folder, groups):
    """`groups` has each page's lines for each group. Returns the METS file."""
    listed = {}
    for group, pages in groups.items():
        (folder / group).mkdir(parents=True)
        listed[group] = []
        for number, lines in enumerate(pages, 1):
            name = f"{group}_{number:04}"
            (folder / group / f"{name}.xml").write_text(page_xml(lines, name), encoding="utf-8")
            listed[group].append((number, name, f"{group}/{name}.xml", PAGE_TYPE))
    (folder / "mets.xml").write_text(mets_xml(listed), encoding="utf-8")
    return folder / "mets.xml"
