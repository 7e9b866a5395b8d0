"""Loading a lexicon from word lists, frequency lists, clean text and spell checkers."""

import csv
import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice, pairwise, product
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

from hf_ocrpost.documents import folders
from hf_ocrpost.documents.registry import is_table, read_document
from hf_ocrpost.documents.sources import content_suffix
from hf_ocrpost.documents.tables.json_rows import JSON_SUFFIXES
from hf_ocrpost.documents.tables.workbook import WORKBOOK_SUFFIXES
from hf_ocrpost.errors import InputError
from hf_ocrpost.lexicon.lexicon import Lexicon, VariantRules, Variants, count_words, has_letters, list_words
from hf_ocrpost.lexicon.spellers import Hunspell, Voikko
from hf_ocrpost.text.lines import content_lines

logger = logging.getLogger(__name__)

_DELIMITERS = "\t;|, "
_SAMPLE_LINES, _TITLE_LINES = 200, 10
_NUMBER = re.compile(r"[-+]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s?%?")
_COUNT = re.compile(r"\+?([1-9]\d{0,2}(?:[.,'’\s]\d{3})+|\d+)(?:[.,]0{1,2})?")
_WORD_NAMES, _COUNT_NAMES = {"word", "words", "form", "wordform", "token"}, {"count", "freq", "frequency"}
_TOTAL_NAMES = {"total", "grand total", "sum"}

_ListEntry = tuple[str, list[str]]  # A word, and the numbers beside it.

LexiconSource: TypeAlias = str | os.PathLike[str] | Lexicon | Mapping[str, int] | Iterable[Any]

_CHOICES = "a word list, clean text, a Hunspell .dic file, hunspell:NAME or voikko"


def load_lexicon(*sources: LexiconSource, variants: VariantRules = (), encoding: str | None = None) -> Lexicon:
    """Builds a lexicon of the words that any of the sources knows.

    Args:
        sources: A word list, a frequency list or clean text, as a file, a folder or a Hub data set; a Hunspell
            dictionary, as its `.dic` file or `"hunspell:is_IS"`; `"voikko"` for Finnish; or, in memory, words, lines, a
            mapping of words to counts, or another lexicon.
        variants: Historical spellings, as `"w=v"` or `{"w": "v"}`: where a word has w, the lexicon may have v.
        encoding: The encoding of lists and texts that are not UTF-8 or UTF-16.

    Returns:
        A `Lexicon`, which supports `word in lexicon`. The counts of the sources are added up.

    Example:
        >>> from hf_ocrpost import load_lexicon
        >>> lexicon = load_lexicon(["vanha", "talo"], variants="w=v")
        >>> "Wanha," in lexicon, "taio" in lexicon
        (True, False)
    """
    given = Variants(variants)
    if not sources:
        raise InputError(f"a lexicon needs at least one source; give {_CHOICES}")
    parts = [_load_source(source, encoding) for source in sources]
    return _merge([Lexicon({}, variants=given), *parts])


def _merge(parts: list[Lexicon]) -> Lexicon:
    counts: Counter[str] = Counter()
    for part in parts:
        counts.update(part.counts)
    spellers = [speller for part in parts for speller in part.spellers]
    return Lexicon(counts, spellers=spellers, variants=Variants(rule for part in parts for rule in part.variants.rules))


def _load_source(source: LexiconSource, encoding: str | None) -> Lexicon:
    lexicon = _merge(list(_load_parts(source, encoding)))
    if not lexicon.counts and not lexicon.spellers:
        name = source if isinstance(source, str | os.PathLike) else f"the {type(source).__name__}"
        raise InputError(f"expected words in {name}, found none; give {_CHOICES}")
    return lexicon


def _load_parts(source: LexiconSource, encoding: str | None) -> Iterator[Lexicon]:
    if isinstance(source, Lexicon):
        yield source
    elif not isinstance(source, str | os.PathLike):
        yield Lexicon(_count_in_memory(source))
    elif source == "voikko":
        yield Lexicon({}, spellers=[Voikko()])
    elif isinstance(source, str) and source.startswith("hunspell:"):
        yield Lexicon({}, spellers=[Hunspell.installed(source.removeprefix("hunspell:"))])
    else:
        yield from _load_stored_parts(source, encoding)


def _load_stored_parts(source: str | os.PathLike[str], encoding: str | None) -> Iterator[Lexicon]:
    # Imported here because `datasets` takes seconds to load, and running a model imports this package.
    from hf_ocrpost.data import hub

    if (isinstance(source, str) and hub.is_hub_id(source)) or hub.is_saved_dataset(path := hub.require_path(source)):
        yield _load_table(source, encoding)
    else:
        yield from (_load_file(file, encoding) for file in (_list_source_files(path) if path.is_dir() else [path]))


def _list_source_files(folder: Path) -> list[Path]:
    files = folders.select_split(folder, folders.without_scans(folders.list_files(folder)), None)
    return [file for file in files if not file.name.lower().startswith(("readme", "license", "licence"))]


def _load_file(path: Path, encoding: str | None) -> Lexicon:
    if path.suffix in (".dic", ".aff"):
        return Lexicon({}, spellers=[Hunspell.from_file(path)])
    if content_suffix(path) in (*JSON_SUFFIXES, *WORKBOOK_SUFFIXES, ".parquet"):
        return _load_table(path, encoding)
    lines = content_lines(read_document(path, encoding=encoding))
    if (counts := _parse_frequency_list(lines, str(path))) is not None:
        return Lexicon(counts)
    # A table's other columns may hold anything, the OCR included.
    if is_table(path) and any(len(list_words(line)) > 1 for line in lines[:1]):
        return _load_table(path, encoding)
    if _has_unnamed_columns(lines):
        raise InputError(
            f"expected a word and its count on each line of {path}, found more columns; "
            "add a header that names two of them word and count"
        )
    # In a word list, a final hyphen marks a prefix and not a hyphenated word.
    is_list = all(len(line.split()) < 4 for line in lines)
    return Lexicon(count_words((" " if is_list else "\n").join(lines)))


def _load_table(source: str | os.PathLike[str], encoding: str | None) -> Lexicon:
    from hf_ocrpost.data.clean import load_text

    return Lexicon(count_words("\n".join(load_text(source, encoding=encoding)["text"][:])))


def _count_in_memory(source: Any) -> Counter[str]:
    if getattr(source, "column_names", None):
        if "text" not in source.column_names:
            raise InputError(
                f"expected a column text, found {', '.join(source.column_names)}; pass the column of words itself"
            )
        source = filter(None, source["text"])
    if not isinstance(source, Iterable):
        raise InputError(f"expected a source for the lexicon, found {type(source).__name__}; give {_CHOICES}")
    counts: Counter[str] = Counter()
    for text, count in source.items() if isinstance(source, Mapping) else ((text, 1) for text in source):
        if not isinstance(text, str) or not isinstance(count, Integral) or count < 1:
            found = repr(text if count == 1 else {text: count})[:60]
            raise InputError(f"expected words, alone or with counts above 0, found {found}; give strings")
        for word in list_words(text):
            counts[word] += int(count)
    return counts


def _parse_frequency_list(lines: list[str], name: str) -> Counter[str] | None:
    """Parses a frequency list. None unless a header names its columns, or most lines are a word with numbers."""
    entries = _parse_entries_by_header(lines) or _parse_headerless_entries(lines, name)
    if not entries:
        return None
    column = _find_count_column([numbers for _, numbers in entries.values()], name)
    counts: Counter[str] = Counter()
    total = 0
    for number, (text, numbers) in entries.items():
        if not (digits := column < len(numbers) and _COUNT.fullmatch(numbers[column])):
            raise _bad_line_error(name, number, lines[number - 1])
        count = int(re.sub(r"\D", "", digits[1]))
        if count != total or text.lower() not in _TOTAL_NAMES:
            total += count
            for word in list_words(text):
                counts[word] += max(count, 1)
    return counts


def _has_unnamed_columns(lines: list[str]) -> bool:
    """Whether a list has further columns, such as part-of-speech tags, that would be mistaken for words."""
    rows = [line.split("\t") for line in islice(filter(has_letters, lines), _SAMPLE_LINES)]
    return 2 * sum(len(row) > 2 and any(map(_NUMBER.fullmatch, row)) for row in rows) > len(rows)


def _parse_entries_by_header(lines: list[str]) -> dict[int, _ListEntry]:
    for (start, header), delimiter in product(enumerate(lines[:_TITLE_LINES], 1), _DELIMITERS.strip(" ")):
        names = [cell.lower() for cell in _split_cells(header, delimiter)]
        word, count = ([at for at, name in enumerate(names) if name in known] for known in (_WORD_NAMES, _COUNT_NAMES))
        if word and count:
            return {
                number: (text, cells[count[0] : count[0] + 1])
                for number, line in enumerate(lines[start:], start + 1)
                if line != header and not line.lstrip().startswith("#")
                if len(cells := _split_cells(line, delimiter)) > word[0] and has_letters(text := cells[word[0]])
            }
    return {}


def _parse_headerless_entries(lines: list[str], name: str) -> dict[int, _ListEntry]:
    sample = list(islice(filter(has_letters, lines), _SAMPLE_LINES))
    fitting = {each: sum(_parse_entry(line, each) is not None for line in sample) for each in _DELIMITERS}
    # A line whose word has spaces fits several delimiters, so the space is tried last.
    delimiter = next((each for each in _DELIMITERS if 2 * fitting[each] > len(sample)), None)
    if delimiter is None:
        return {}

    entries: dict[int, _ListEntry] = {}
    last_title = 0
    for number, line in enumerate(lines, 1):
        if not has_letters(line) or line.lstrip().startswith("#"):
            continue
        if entry := _parse_entry(line, delimiter):
            entries[number] = entry
        elif len(entries) > 1 or number > _TITLE_LINES:
            raise _bad_line_error(name, number, line)
        else:
            entries.clear()  # This is a header, and the entry above was a title with a number in it.
            last_title = number
    if entries and last_title:
        logger.warning(f"Took {name} up to line {last_title}, {lines[last_title - 1][:40]!r}, for a header")
    return entries


def _split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    is_quoted = line.count('"') > 1 and len(line) < csv.field_size_limit()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if is_quoted else line.split(delimiter)
    return [cell.strip() for cell in cells]


def _parse_entry(line: str, delimiter: str) -> _ListEntry | None:
    numbers: list[str] = []
    texts: list[str] = []
    for cell in filter(None, _split_cells(line, delimiter)):
        (numbers if _NUMBER.fullmatch(cell) else texts).append(cell)
    return (texts[0], numbers) if numbers and len(texts) == 1 and len(texts[0].split()) <= 3 else None


def _find_count_column(rows: list[list[str]], name: str) -> int:
    """Finds the column of counts, as opposed to ranks (which never decrease) and fractions."""
    columns = list(zip(*rows, strict=False))
    if len(columns) <= 1:
        return 0
    count_columns = [
        index
        for index, column in enumerate(columns)
        if all(_COUNT.fullmatch(cell) for cell in column)
        and not (all(map(str.isdecimal, column)) and _are_ranks(list(map(int, column))))
    ]
    if len(count_columns) != 1:
        raise InputError(
            f"expected one column of counts in {name}, found {len(columns)} columns of numbers; "
            "keep only the words and their counts"
        )
    return count_columns[0]


def _are_ranks(numbers: list[int]) -> bool:
    return numbers[0] <= 1 and numbers[-1] > numbers[0] and all(a <= b for a, b in pairwise(numbers))


def _bad_line_error(name: str, number: int, line: str) -> InputError:
    return InputError(
        f"expected a word and an integer count on line {number} of {name}, found {line[:40]!r}; repair or remove it"
    )
