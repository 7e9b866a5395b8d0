"""A line's changes in the notation of `git diff --word-diff`, which needs no colour."""

from hf_ocrpost.report.line import ReportLine
from hf_ocrpost.report.showing import pieces_between, visible

_DIM, _RED, _GREEN = 2, 31, 32


def terminal_diff(line: ReportLine, *, colour: bool) -> str:
    """One line, without a line end: `page.txt:3: [-p-]{+þ+}essi maður  (0.97)`."""

    def painted(text: str, code: int) -> str:
        return f"\x1b[{code}m{text}\x1b[0m" if colour else text

    first, *rest = pieces_between(line.ocr, line.corrected)
    parts = [painted(f"{visible(line.document)}:{line.number}:", _DIM), " ", first]
    for removed, added, kept in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        parts += [removed and painted(f"[-{removed}-]", _RED), added and painted(f"{{+{added}+}}", _GREEN), kept]
    if line.confidence is not None:
        parts += ["  ", painted(f"({line.confidence:.2f})", _DIM)]
    return "".join(parts)
