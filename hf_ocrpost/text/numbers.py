"""Finds the numbers in a line, each with its sign, currency and unit."""

import regex

_UNITS = (
    "mg g kg t mm cm dm m km ha ml cl dl l L hl s ms min h Hz kHz MHz GHz W kW MW GW kWh V kV A mA J kJ kcal Pa K C F "
    "kB KB MB GB TB oz lb lbs cwt ft yd yds mi mph qt gal pt d st nd rd th am pm k M bn "
    "kr Kr au aur rdl sk mk Mk p c ct cts fr Fr fl Pf Rs gr pd "
    "pound pounds shilling shillings pence dollar dollars cent cents euro euros franc francs Mark marks Thaler Taler "
    "Gulden Pfund livres krónur króna krónum aurar aura pund punda markkaa penniä kronor öre "
    "mile miles foot feet inch inches yard yards acre acres ton tons metre metres meter meters litre litres percent "
    "stig álnir fet mílur"
)
_CURRENCY = r"(?:[A-Z]{0,3}\p{Sc}|(?<!\p{L})(?:USD|EUR|GBP|ISK|CHF|SEK|NOK|DKK|JPY|CAD|AUD|Rs\.?|[Kk]r\.?|[Ff]r\.))"
_SIGN = r"[-−–+±<>≤≥~≈]"
_DIGITS = r"\p{N}++(?:(?:[.,:'’·/⁄٫٬^]|[eE][-+]?| {0,4}[-−–—+×x*/=] {0,4})\p{N}++)*+"
_UNIT = (
    rf"(?:{_CURRENCY}|{'|'.join(sorted(_UNITS.split(), key=len, reverse=True))})(?:/\p{{L}}{{1,3}}|[²³])?(?!\p{{L}})"
)
# Digits that are probably misread letters: a zero before one letter, the rest of a fraction such as l/2, and a digit in
# a l e t t e r - s p a c e d word.
_MISREAD_LETTER = (
    r"0\p{L}(?!\p{L})|(?<=(?<!\S)\p{L}/)\d|"
    r"(?<=(?<!\S)\p{L} \p{L} )\d\d? (?:\d )?\p{L}(?!\p{L})|(?<=(?<!\S)\p{L} )\d\d? \p{L} \p{L}(?!\p{L})"
)
_NUMBER = regex.compile(
    # This rules out most places at once, and changes no match.
    r"(?=[^\p{Ll}\s]|[kf]r)"
    rf"(?!{_MISREAD_LETTER})(?:(?<![\p{{L}}\p{{N}}]){_SIGN})?(?:{_CURRENCY} ?{_SIGN}?|(?<![\p{{L}}\p{{N}}]))"
    rf"(?:(?<![\p{{L}}\p{{N}}.,])[.,])?{_DIGITS}"
    rf"(?:[ \xa0\u202f]{{0,8}}(?:[%‰′″]|°(?: ?[CF](?!\p{{L}}))?|\p{{Sc}}|{_UNIT})|(?![\p{{L}}\p{{N}}]))"
    r"|(?<![\p{L}\p{N}])(?=[MDCLXVI]{2})M{0,3}(?:C[MD]|D?C{0,3})(?:X[CL]|L?X{0,3})(?:I[XV]|V?I{0,3})(?![\p{L}\p{N}])"
)
# Only the sense of its sentence can tell whether this is a number, or a misread I.
LONE_ONE = regex.compile(r"""(?<![^\s"'‘“(—])1(?=['’]\p{Ll}|[,.;:!?]?(?!\S)(?!\s+\p{N}))""")
# A fast check that rules out most lines.
POSSIBLE_NUMBER = regex.compile(r"\p{N}|[MDCLXVI]{2}")


def find_numbers(line: str) -> list[tuple[int, int]]:
    """The spans of the numbers. Digits among letters, as in `f6r`, are a misread word and not a number."""
    return [found.span() for found in _NUMBER.finditer(line) if found[0]]
