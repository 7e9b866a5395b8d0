"""Pages of lines as ALTO, PAGE, hOCR and ABBYY XML, with as much markup as engines write, for other benchmarks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from itertools import count
from pathlib import Path
from typing import NamedTuple

LINES_A_PAGE = 40
CHARACTER_WIDTH, LINE_HEIGHT, LINE_PITCH, PAGE_WIDTH, PAGE_HEIGHT = 18, 40, 60, 3000, 2500


class Piece(NamedTuple):
    """A line, a word or a character, with its place on the page."""

    text: str
    left: int
    top: int

    @property
    def width(self) -> int:
        return CHARACTER_WIDTH * len(self.text)

    @property
    def box(self) -> tuple[int, int, int, int]:
        return self.left, self.top, self.left + self.width, self.top + LINE_HEIGHT

    def words(self) -> Iterator["Piece"]:
        left = self.left
        for text in self.text.split():
            yield (word := Piece(text, left, self.top))
            left += word.width + CHARACTER_WIDTH


class Layout(NamedTuple):
    suffix: str
    opening: str
    write_page: Callable[[Sequence[Piece], Iterator[int]], Iterator[str]]
    closing: str

    def write(self, path: Path, pages: Iterable[Sequence[str]], *, max_bytes: float = float("inf")) -> None:
        ids = count()
        with path.open("w", encoding="utf-8") as file:
            file.write(self.opening)
            for page in pages:
                lines = [Piece(" ".join(text.split()), 100, 50 + LINE_PITCH * row) for row, text in enumerate(page)]
                file.writelines(markup + "\n" for markup in self.write_page(lines, ids))
                if file.tell() >= max_bytes:
                    break
            file.write(self.closing)


def write_alto(lines: Sequence[Piece], ids: Iterator[int]) -> Iterator[str]:
    def place(piece: Piece) -> str:
        return f'HPOS="{piece.left}" VPOS="{piece.top}" WIDTH="{piece.width}" HEIGHT="{LINE_HEIGHT}"'

    size = f'WIDTH="{PAGE_WIDTH}" HEIGHT="{PAGE_HEIGHT}"'
    yield f'\t\t<Page {size} PHYSICAL_IMG_NR="0" ID="page_{next(ids)}"><PrintSpace HPOS="0" VPOS="0" {size}>'
    yield f'\t\t\t\t<TextBlock ID="block_{next(ids)}" HPOS="0" VPOS="0" {size}>'
    for line in lines:
        yield f'\t\t\t\t\t<TextLine ID="line_{next(ids)}" {place(line)}>'
        for word in line.words():
            end = word.left + word.width
            space = f'<SP WIDTH="{CHARACTER_WIDTH}" VPOS="{word.top}" HPOS="{end}"/>' * (end < line.left + line.width)
            content = f'WC="0.91" CONTENT="{escape(word.text)}"'
            yield f'\t\t\t\t\t\t<String ID="string_{next(ids)}" {place(word)} {content}/>{space}'
        yield "\t\t\t\t\t</TextLine>"
    yield "\t\t\t\t</TextBlock>\n\t\t</PrintSpace></Page>"


def write_page_xml(lines: Sequence[Piece], ids: Iterator[int]) -> Iterator[str]:
    def coords(left: int, top: int, right: int, bottom: int) -> str:
        return f'<pc:Coords points="{left},{top} {right},{top} {right},{bottom} {left},{bottom}"/>'

    def text_equiv(text: str, indentation: str) -> str:
        unicode = f"{indentation}  <pc:Unicode>{escape(text, quote=False)}</pc:Unicode>"
        return f'{indentation}<pc:TextEquiv conf="0.91">\n{unicode}\n{indentation}</pc:TextEquiv>'

    yield f'  <pc:Page imageFilename="page.png" imageWidth="{PAGE_WIDTH}" imageHeight="{PAGE_HEIGHT}">'
    yield f'    <pc:TextRegion id="region_{next(ids)}">\n      {coords(0, 0, PAGE_WIDTH, PAGE_HEIGHT)}'
    for line in lines:
        yield f'      <pc:TextLine id="line_{next(ids)}">\n        {coords(*line.box)}'
        for word in line.words():
            yield f'        <pc:Word id="word_{next(ids)}">\n          {coords(*word.box)}'
            yield text_equiv(word.text, " " * 10) + "\n        </pc:Word>"
        yield text_equiv(line.text, " " * 8) + "\n      </pc:TextLine>"
    yield text_equiv("\n".join(line.text for line in lines), " " * 6) + "\n    </pc:TextRegion>\n  </pc:Page>"


def write_hocr(lines: Sequence[Piece], ids: Iterator[int]) -> Iterator[str]:
    def bbox(piece: Piece) -> str:
        return "bbox {} {} {} {}".format(*piece.box)

    title = f"bbox 0 0 {PAGE_WIDTH} {PAGE_HEIGHT}"
    yield f"  <div class='ocr_page' id='page_{next(ids)}' title='{title}'>"
    yield f"    <p class='ocr_par' id='par_{next(ids)}' lang='eng' title=\"{title}\">"
    for line in lines:
        yield f"     <span class='ocr_line' id='line_{next(ids)}' title=\"{bbox(line)}; baseline 0 -8; x_size 40\">"
        for word in line.words():
            attributes = f"class='ocrx_word' id='word_{next(ids)}' title='{bbox(word)}; x_wconf 91'"
            yield f"      <span {attributes}>{escape(word.text)}</span>"
        yield "     </span>"
    yield "    </p>\n  </div>"


def write_abbyy(lines: Sequence[Piece], ids: Iterator[int]) -> Iterator[str]:
    def edges(piece: Piece) -> str:
        return 'l="{}" t="{}" r="{}" b="{}"'.format(*piece.box)

    yield f'<page width="{PAGE_WIDTH}" height="{PAGE_HEIGHT}" resolution="300"><block blockType="Text"><text><par>'
    for line in lines:
        yield f'<line baseline="{line.top + LINE_HEIGHT}" {edges(line)}><formatting lang="EnglishUnitedStates">'
        for column, text in enumerate(line.text):
            place = edges(Piece(text, line.left + column * CHARACTER_WIDTH, line.top))
            yield f'<charParams {place} charConfidence="91" meanStrokeWidth="40">{escape(text)}</charParams>'
        yield "</formatting></line>"
    yield "</par></text></block></page>"


_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
LAYOUTS = {
    "alto": Layout(
        ".xml",
        f'{_DECLARATION}<alto xmlns="http://www.loc.gov/standards/alto/ns-v3#">\n'
        "\t<Description><MeasurementUnit>pixel</MeasurementUnit></Description>\n\t<Layout>\n",
        write_alto,
        "\t</Layout>\n</alto>\n",
    ),
    "page": Layout(
        ".xml",
        f'{_DECLARATION}<pc:PcGts xmlns:pc="http://schema.primaresearch.org/PAGE/gts/pagecontent/2019-07-15">\n'
        "  <pc:Metadata><pc:Creator>OCR</pc:Creator><pc:Created>2020-01-01T00:00:00</pc:Created>"
        "<pc:LastChange>2020-01-01T00:00:00</pc:LastChange></pc:Metadata>\n",
        write_page_xml,
        "</pc:PcGts>\n",
    ),
    "hocr": Layout(
        ".hocr",
        f"{_DECLARATION}<html>\n <head><meta name='ocr-system' content='tesseract'/></head>\n <body>\n",
        write_hocr,
        " </body>\n</html>\n",
    ),
    "abbyy": Layout(
        ".xml",
        f'{_DECLARATION}<document xmlns="http://www.abbyy.com/FineReader_xml/FineReader10-schema-v1.xml">\n',
        write_abbyy,
        "</document>\n",
    ),
}
