"""Spell checkers that know a language's inflections and compounds."""

import os
import re
import tempfile
import threading
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from hf_ocrpost.documents.sources import read_bytes
from hf_ocrpost.errors import InputError, missing_extra

_DICTIONARY_FOLDERS = ("/usr/share/hunspell", "/usr/share/myspell", "/usr/local/share/hunspell", "~/Library/Spelling")
# Neither library may be called from two threads at once.
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Voikko:
    """Finnish morphology, from the system's library and dictionary."""

    def __post_init__(self) -> None:
        _load_voikko()

    def accepts(self, word: str) -> bool:
        with _LOCK:
            return _load_voikko().spell(word)


@dataclass(frozen=True, repr=False)
class Hunspell:
    """A Hunspell dictionary.

    It holds the contents of its two files, so that it can be pickled or saved with a model.
    """

    affixes: bytes
    stems: bytes

    def __post_init__(self) -> None:
        _load_hunspell(self)

    @classmethod
    def from_file(cls, path: Path) -> "Hunspell":
        """Loads a dictionary, given the path of either its `.dic` or its `.aff` file."""
        affixes, stems = path.with_suffix(".aff"), path.with_suffix(".dic")
        if missing := [file.name for file in (affixes, stems) if not file.is_file()]:
            raise InputError(
                f"a Hunspell dictionary needs a .dic and an .aff file, but {path.parent} has no {missing[0]}; "
                "put the two side by side, or name a plain word list *.txt"
            )
        content = read_bytes(stems)
        if not re.match(rb"(\xef\xbb\xbf)?[ \t]*0*[1-9]\d*[^\0\r\n]*\r?\n\s*\S", content):
            raise InputError(
                f"expected the number of words and then one word per line in {stems}, found something else; "
                "copy the Hunspell dictionary again, unchanged"
            )
        return cls(read_bytes(affixes), content)

    @classmethod
    def installed(cls, name: str) -> "Hunspell":
        folders = [*filter(None, os.environ.get("DICPATH", "").split(os.pathsep)), *_DICTIONARY_FOLDERS]
        found = {file.stem: file for folder in reversed(folders) for file in Path(folder).expanduser().glob("*.dic")}
        if name not in found:
            raise InputError(
                f"the Hunspell dictionary {name!r} is not installed (installed: {', '.join(sorted(found)) or 'none'}); "
                "install it (as in apt install hunspell-is), or give the path of its .dic file"
            )
        return cls.from_file(found[name])

    def accepts(self, word: str) -> bool:
        try:
            with _LOCK:
                return _load_hunspell(self).spell(word)
        except UnicodeEncodeError:
            return False  # The dictionary's code page lacks one of the letters.


Speller = Voikko | Hunspell


@cache
def _load_voikko() -> Any:
    try:
        import libvoikko
    except ImportError:
        raise missing_extra("voikko", "libvoikko") from None
    try:
        # Check for the library first: if the constructor fails, the object prints a traceback when it is collected.
        libvoikko.Voikko.getVersion()
        return libvoikko.Voikko("fi")
    except (OSError, libvoikko.VoikkoException) as error:
        raise InputError(
            f"cannot load Voikko's library and Finnish dictionary: {error}; "
            "run apt install libvoikko1 voikko-fi, or brew install libvoikko"
        ) from None


@lru_cache(maxsize=16)
def _load_hunspell(dictionary: Hunspell) -> Any:
    try:
        from hunspell import Hunspell as Checker
    except ImportError:
        raise missing_extra("hunspell", "chunspell") from None
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "words.aff").write_bytes(dictionary.affixes)
        (Path(folder) / "words.dic").write_bytes(dictionary.stems)
        return Checker("words", hunspell_data_dir=folder)
