"""Characters that transcribers and engines write for the same print, folded to one form."""

import re
import unicodedata
from collections.abc import Container

# Part of a score's signature. Raise it whenever a table here changes.
FOLDING_VERSION = 1

_LIGATURES = {"ﬀ": "ff", "ﬁ": "fi", "ﬂ": "fl", "ﬃ": "ffi", "ﬄ": "ffl", "ﬅ": "ſt", "ﬆ": "st", "ĳ": "ij", "Ĳ": "IJ"}
# Private-use characters of the Medieval Unicode Font Initiative (MUFI), and of the IMPACT and eMOP ground truths.
_PRIVATE_USE = {
    "ch": 0xF502, "ck": 0xEEC4, "ct": 0xEEC5, "bb": 0xEEC2, "bg": 0xEEC3, "ey": 0xEEC7, "gg": 0xEED1, "ll": 0xF4F9,
    "pp": 0xEED6, "tt": 0xEED9, "tz": 0xEEDC, "as": 0xF532, "is": 0xF533, "us": 0xF534, "Qu": 0xF535,
    "fä": 0xEEC8, "fj": 0xEEC9, "fö": 0xF1BC, "fr": 0xEECA, "ft": 0xEECB, "fü": 0xEECC, "fy": 0xEECD,
    "fft": 0xEECE, "ffy": 0xEECF, "fty": 0xEED0,
    "ſä": 0xEBA0, "ſh": 0xEBA1, "ſi": 0xEBA2, "ſl": 0xEBA3, "ſö": 0xEBA4, "ſp": 0xEBA5, "ſſ": 0xEBA6, "ſſi": 0xEBA7,
    "ſſl": 0xEBA8, "ſti": 0xEBA9, "ſtr": 0xEBAA, "ſü": 0xEBAB, "ſt": 0xEADA, "ſch": 0xF4FA, "ſj": 0xF4FB,
    "ſk": 0xF4FC, "ſs": 0xF4FD, "ſſk": 0xF4FE, "ſſt": 0xF4FF, "hſ": 0xEBAD, "kſ": 0xEBAE,
    "ä": 0xE42C, "Ä": 0xE02C, "ö": 0xE644, "Ö": 0xE244, "ü": 0xE72B, "Ü": 0xE32B, "å": 0xE42D, "ů": 0xE72D,
    "m\u0304": 0xE5B8, "n\u0304": 0xE5DC, "q\u0301": 0xF50E,
}  # fmt: skip
_LOOK_ALIKES = {
    "-": "\u00ad\u2010\u2011⸗⹀¬",
    "–": "\u2012—―",
    "'": "‘’‛ʼ",
    '"': "“”„‟",
    " ": "\u00a0\u2009\u202f",
    "...": "…",
    # A small e or o above a letter, and an overline, as the diaeresis, the ring and the macron.
    "\u0308": "\u0364",
    "\u030a": "\u0366",
    "\u0304": "\u0305",
}
_SPELLED_OUT = _LIGATURES | {chr(code): plain for plain, code in _PRIVATE_USE.items()}
_TABLE = str.maketrans(_SPELLED_OUT | {form: plain for plain, forms in _LOOK_ALIKES.items() for form in forms})
# Ligatures that are only a way to set their letters, unlike æ and ß, and private-use characters.
SPECIAL_GLYPH = re.compile("[ĳĲ\ufb00-\ufb06\ufb13-\ufb17\ue000-\uf8ff\U000f0000-\U0010ffff]")


def fold_equivalents(text: str) -> str:
    """The result is in NFC. The long s, case, and letters such as æ and ß stay as they are."""
    return unicodedata.normalize("NFC", text.translate(_TABLE))


def spell_out_glyphs(text: str, unless_in: Container[str] = "") -> str:
    """Writes each `SPECIAL_GLYPH` as its letters. A private-use character stays if they are not known."""

    def spell(found: re.Match[str]) -> str:
        glyph = found[0]
        return glyph if glyph in unless_in else _SPELLED_OUT.get(glyph) or unicodedata.normalize("NFKC", glyph)

    return SPECIAL_GLYPH.sub(spell, text)
