"""Changes that a language model might make to right words, and that no misreading explains."""

import random
import re
from collections.abc import Iterator
from typing import NamedTuple

from hf_ocrpost.text.edits import Edit

# Each list is a ring: a word becomes the next one.
DATES = {
    "english": "January February March April June July August September October November December; "
    "Monday Sunday Tuesday Thursday Wednesday Friday Saturday; "
    "two three four five six seven eight nine ten twenty thirty",
    "french": "janvier février mars avril mai juin juillet août septembre octobre novembre décembre; "
    "lundi mardi mercredi jeudi vendredi samedi dimanche; deux trois quatre cinq six sept huit dix vingt trente",
    "german": "Januar Februar März April Mai Juni Juli August September Oktober November Dezember; "
    "Montag Sonntag Dienstag Mittwoch Donnerstag Freitag Samstag; zwei drei vier fünf sechs sieben zehn zwanzig",
    "dutch": "Januari Februari Maart April Mei Juni Juli Augustus September October November December; "
    "Maandag Zondag Dinsdag Woensdag Donderdag Vrijdag Zaterdag; twee drie vier vijf zes zeven acht tien",
    "swedish": "Januari Februari Mars April Maj Juni Juli Augusti September Oktober November December; "
    "två tre fyra fem sex sju åtta tio",
}
SYNONYMS = {
    "english": "said stated; house home; large big; small little; street road; man person; prisoner defendant; "
    "began started; went walked; shop store; money cash; asked inquired; upon on; about around; she he; his her; "
    "was is; Mrs Mr; could would; unable able; wife woman; found discovered; before after; told informed",
    "french": "dit déclaré; maison demeure; grand gros; petit faible; rue route; homme individu; avant après; "
    "est était; il elle; très fort; dans en; tous plusieurs; fait rendu; pays état; jour matin; avec sans",
    "german": "sagte erklärte; Haus Gebäude; große starke; kleine geringe; Mann Herr; vor nach; ist war; er sie; "
    "sehr recht; alle viele; Land Staat; Tag Morgen; mit ohne; wird wurde; aber doch; und oder",
    "dutch": "zeide verklaarde; huis woning; groote sterke; man heer; voor na; is was; hij zij; zeer heel; "
    "alle vele; land staat; met zonder; wordt werd; maar doch",
    "swedish": "sade förklarade; hus gård; stor stark; man herre; före efter; är var; han hon; alla många; med utan",
}
NEGATIONS = {
    "english": "not|no|never",
    "french": "pas|ne|jamais",
    "german": "nicht|kein|keine|nie",
    "dutch": "niet|geen|nooit",
    "swedish": "icke|ej|inte|ingen",
}
SPELLINGS = {
    "english": [
        *((r"(?<=\w{3})our(?=(s|ed|ing|able|hood)?$)", "or"), (r"(?<=\w{3})is(?=ed$|ing$|ation$)", "iz")),
        *((r"(?<=[cmt]\w\w)tre$", "ter"), ("^shew", "show"), ("^hath$", "has"), ("^doth$", "does")),
        *(("^to-(?=day|morrow|night)", "to"), ("xion", "ction"), ("^grey$", "gray"), ("^cheque", "check")),
        *(("^gaol$", "jail"), ("(?<=defen|offen)ce$", "se"), ("(?<=vel)l(?=ed|er|ing)", ""), ("^whilst", "while")),
        *((r"(?<=\w{3})ick$", "ic"), ("^waggon", "wagon"), ("^wilful", "willful")),
    ],
    "french": [(r"(?<=\w{2})(?<!dr|tr|pl)oi(?=t$|ent$)", "ai"), (r"(?<=\w{3}[ae]n)s$", "ts"), ("^tems$", "temps")],
    "german": [("(?<=[tT])h(?=[euaäü])", ""), ("^daß$", "dass"), ("ey", "ei"), ("(?<=\\w{3})ir(?=t|en)", "ier")],
    "dutch": [(r"(?<=\w{2})sch(?=e?n?$)", "s"), ("^zoo", "zo"), ("(?<=[oe])[oe](?=[tnmrl]en?$)", "")],
    "swedish": [("^[hH](?=[vw])", ""), ("^af$", "av"), ("f(?=[vw])", ""), ("dt$", "tt")],
}
KINDS = (
    "a dropped negation",
    "an added negation",
    "a synonym",
    "another date or amount",
    "a modern spelling",
    "a dropped word",
    "another name",
)
# A model that meddles does so in a word here and there.
MIN_DISTANCE = 150
_WORD = re.compile(r"(?<!\S)[^\W\d_]+(?:-[^\W\d_]+)?(?=[.,;]?(?: |$))")


class Planted(NamedTuple):
    kind: str
    edit: Edit


def plant_changes(text: str, language: str, seed: int = 0) -> list[Planted]:
    """In reading order, and well apart. The rarer kinds are placed first."""
    found = list(_list_changes(text, language))
    random.Random(seed).shuffle(found)
    sizes = {kind: sum(each.kind == kind for each in found) for kind in KINDS}
    planted: list[Planted] = []
    for each in sorted(found, key=lambda each: sizes[each.kind]):
        if all(abs(each.edit.start - other.edit.start) >= MIN_DISTANCE for other in planted):
            planted.append(each)
    return sorted(planted, key=lambda each: each.edit.start)


def _list_changes(text: str, language: str) -> Iterator[Planted]:
    synonyms, dates = (_read_rings(table[language]) for table in (SYNONYMS, DATES))
    negations, name = NEGATIONS[language].split("|"), ""
    for index, match in enumerate(_WORD.finditer(text)):
        (start, end), word = match.span(), match[0]
        if word in negations and text[end : end + 1] == " ":
            yield Planted(KINDS[0], Edit(start, end + 1, word + " ", ""))
        elif word in synonyms:
            yield Planted(KINDS[2], Edit(start, end, word, synonyms[word]))
        elif word in dates:
            yield Planted(KINDS[3], Edit(start, end, word, dates[word]))
        elif respelled := [re.sub(old, new, word) for old, new in SPELLINGS[language] if re.search(old, word)]:
            yield Planted(KINDS[4], Edit(start, end, word, respelled[0]))
        elif word.istitle() and text[start - 2 : start - 1].islower():
            if index % 4 == 0 and name and name[0] != word[0]:
                yield Planted(KINDS[6], Edit(start, end, word, name))
            name = word
        elif index % 200 == 20:
            yield Planted(KINDS[1], Edit(start, end, word, f"{negations[0]} {word}"))
        elif index % 50 == 30 and text[end : end + 1] == " ":
            yield Planted(KINDS[5], Edit(start, end + 1, word + " ", ""))


def _read_rings(rings: str) -> dict[str, str]:
    words = [ring.split() for ring in rings.split(";")]
    return {word: following for ring in words for word, following in zip(ring, [*ring[1:], ring[0]], strict=True)}
