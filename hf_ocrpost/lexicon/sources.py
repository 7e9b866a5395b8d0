"""What a lexicon can be made from."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

from hf_ocrpost.data import folders
from hf_ocrpost.data.documents import read_document
from hf_ocrpost.errors import InputError
from hf_ocrpost.formats.tables import JSON_SUFFIXES, is_table
from hf_ocrpost.lexicon.lexicon import Lexicon
from hf_ocrpost.lexicon.lists import has_unnamed_columns, listed_counts
from hf_ocrpost.lexicon.spellers import Hunspell, Voikko
from hf_ocrpost.lexicon.variants import Rules, Variants
from hf_ocrpost.lexicon.words import counted_words, words_in
from hf_ocrpost.text.lines import content_lines

Source: TypeAlias = str | os.PathLike[str] | Lexicon | Mapping[str, int] | Iterable[Any]

_CHOICES = "a word list, clean text, a Hunspell .dic file, hunspell:NAME or voikko"


def load_lexicon(*sources: Source, variants: Rules = (), encoding: str | None = None) -> Lexicon:
    """The words that any of the sources knows.

    Args:
        sources: A word list, a frequency list or clean text, as a file, a folder or a Hub data set; a Hunspell
            dictionary, as its `.dic` file or `"hunspell:is_IS"`; `"voikko"` for Finnish; or, in memory, words,
            lines, a mapping of words to counts, or another lexicon.
        variants: Historical spellings, as `"w=v"` or `{"w": "v"}`: where a word has w, the lexicon may have v.
        encoding: Of those lists and texts that are not UTF-8 or UTF-16.
    """
    given = Variants(variants)
    if not sources:
        raise InputError(f"expected a source for the lexicon, found none; give {_CHOICES}")
    parts = [_loaded(source, encoding) for source in sources]
    return _merged([Lexicon({}, variants=given), *parts])


def _merged(parts: list[Lexicon]) -> Lexicon:
    counts: Counter[str] = Counter()
    for part in parts:
        counts.update(part.counts)
    spellers = [speller for part in parts for speller in part.spellers]
    return Lexicon(counts, spellers=spellers, variants=Variants(rule for part in parts for rule in part.variants.rules))


def _loaded(source: Source, encoding: str | None) -> Lexicon:
    lexicon = _merged(list(_parts(source, encoding)))
    if not lexicon.counts and not lexicon.spellers:
        name = source if isinstance(source, str | os.PathLike) else f"the {type(source).__name__}"
        raise InputError(f"expected words in {name}, found none; give {_CHOICES}")
    return lexicon


def _parts(source: Source, encoding: str | None) -> Iterator[Lexicon]:
    if isinstance(source, Lexicon):
        yield source
    elif not isinstance(source, str | os.PathLike):
        yield Lexicon(_in_memory(source))
    elif source == "voikko":
        yield Lexicon({}, spellers=[Voikko()])
    elif isinstance(source, str) and source.startswith("hunspell:"):
        yield Lexicon({}, spellers=[Hunspell.installed(source.removeprefix("hunspell:"))])
    else:
        yield from _stored_parts(source, encoding)


def _stored_parts(source: str | os.PathLike[str], encoding: str | None) -> Iterator[Lexicon]:
    # Not at the top: `datasets` takes seconds to load, and running a model imports this package.
    from hf_ocrpost.data import hub

    if (isinstance(source, str) and hub.is_hub_id(source)) or hub.is_saved_dataset(path := hub.existing_path(source)):
        yield _from_table(source, encoding)
    else:
        yield from (_from_file(file, encoding) for file in (_files_in(path) if path.is_dir() else [path]))


def _files_in(folder: Path) -> list[Path]:
    files = folders.select_split(folder, folders.without_scans(folders.list_files(folder)), None)
    return [file for file in files if not file.name.lower().startswith(("readme", "license", "licence"))]


def _from_file(path: Path, encoding: str | None) -> Lexicon:
    if path.suffix in (".dic", ".aff"):
        return Lexicon({}, spellers=[Hunspell.from_file(path)])
    if path.suffix.lower() in (*JSON_SUFFIXES, ".parquet"):
        return _from_table(path, encoding)
    lines = content_lines(read_document(path, encoding=encoding))
    if (counts := listed_counts(lines, str(path))) is not None:
        return Lexicon(counts)
    # A table's other columns may hold anything, the OCR included.
    if is_table(path) and any(len(words_in(line)) > 1 for line in lines[:1]):
        return _from_table(path, encoding)
    if has_unnamed_columns(lines):
        raise InputError(
            f"expected a word and its count on each line of {path}, found more columns; "
            "add a header that names two of them word and count"
        )
    # In a list, a final hyphen marks a prefix and does not divide a word.
    is_list = all(len(line.split()) < 4 for line in lines)
    return Lexicon(counted_words((" " if is_list else "\n").join(lines)))


def _from_table(source: str | os.PathLike[str], encoding: str | None) -> Lexicon:
    from hf_ocrpost.data.clean import load_text

    return Lexicon(counted_words("\n".join(load_text(source, encoding=encoding)["text"][:])))


def _in_memory(source: Any) -> Counter[str]:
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
        for word in words_in(text):
            counts[word] += int(count)
    return counts
