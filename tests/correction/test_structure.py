"""What carries meaning or structure survives a model that is set on destroying it."""

import random
import re

import pytest

from hf_ocrpost import Corrector, PredictionGuard
from hf_ocrpost.correction.system import System
from hf_ocrpost.documents.registry import read_layout
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import Edit

# So many errors that no gap is kept for the text being clean.
NOISE = "\n\nQQ mill and QQ pond, QQ weir, QQ race"


class Replacer(Proposer):
    """Sure of an edit for each match of a pattern, and of `oo` for `QQ`."""

    def __init__(self, pattern, write):
        self.pattern, self.write = re.compile(f"QQ|{pattern}"), write

    def propose(self, passages, *, unrelated_lines):
        return [
            [
                Proposal(
                    index, Edit(*found.span(), found[0], "oo" if found[0] == "QQ" else self.write(found[0])), (9.0,)
                )
                for index, line in enumerate(passage)
                for found in self.pattern.finditer(line)
            ]
            for passage in passages
        ]


def corrector(pattern, write=lambda _: "", **settings):
    proposer = Replacer(pattern, write)
    proposer.rates_large_changes = True
    return Corrector(System(proposer, Settings(window=500, **settings)))


def corrected(text, *args, **settings):
    output = corrector(*args, **settings).correct(text + NOISE).text
    return output[: output.rindex("\n\n")]


def without_marks(text, replacement=""):
    return corrected(text, r"[^\w\s]|\s(?=\s)|\t", lambda _: replacement)


KEPT = [
    "Ash\tthe gQQd mill\tYork",
    "Ash     gQQd     York\nBirch   poor     Hull",
    "wheat  125\ngQQd    75",
    "Ash    gQQd    York\nBirch    poor    Hull",
    "gQQd corn            sold",
    "gQQd | poor | fair",
    "gQQd | poor\nfair | bad",
    "ash|gQQd|York\nbirch|poor|Hull",
    "+-----+------+\n│ ash │ gQQd │",
    "The gQQd mill . . . . . 12",
    "a gQQd (and\nvery old) mill",
    "the mill[s] [?] wh[ic]h [lost line] {so} gQQd [...] <torn> boat(s)",
    "a) the gQQd mill",
    "gQQd × 40 and § 3 at 12° 30' or 6\" for 15/ and #4 ± 2 if p < 5",
    "gQQd & true &c or R&D and/or c/o this / that @ cost",
    "<the name of the gQQd mill and what it was built for> or <page 12>",
    "the gQQd signs \"<<=\" and ‘!=’ or '<>' in a * b",
    "see L<perlfunc/grep> for a gQQd C<$x>",
    "a gQQd mill--and a pond",
    "das gQQd Haus/ vnd der Hof/ sampt dem Vieh",
    "the gQQd mill* and pond†\n*Built in stone",
    '<tei:hi rend="i">gQQd</tei:hi> mill<lb/>pond <?pi x?>',
    "<|ref|>text<|/ref|><|det|>[[1, 2, 30, 40]]<|/det|>gQQd mill<｜end▁of▁text｜>",
    r"gQQd mill\nand pond\tand \"weir\" caf\303\251 \u00e9t\u00e9 \times",
    r"{\pos(10,20)\b1}gQQd{\b0}\Nmill {y:i}pond [b]weir[/b] {{name}} %s",
    "[Events]\nFormat: Layer, Start, Text\nDialogue: 1,0:01:02.50,0:01:04.00,Top,Ann,0,0,0,,a gQQd mill",
    "12\n00:01:02,500 --> 00:01:04,000\n<v Ann Lee>a gQQd mill",
    "{10}{90}a gQQd mill|and pond",
    'select 3\nset-txt\n(page 0 0 90 90\n (word 1 2 30 40 "gQQd"))\n.',
    "/*\na gQQd[**blot] mill-*\n-----File: 7.png---\\ann\\---\n*pond\n*/",
]


@pytest.mark.parametrize("replacement", ["", " ", "a", ","])
@pytest.mark.parametrize("text", KEPT)
def test_structure_stays_and_the_words_among_it_are_corrected(text, replacement):
    assert without_marks(text, replacement) == text.replace("QQ", "oo")


@pytest.mark.parametrize("text", KEPT)
def test_another_programs_answer_corrects_the_words_among_structure(text):
    ocr = f"Here the long story of the valley begins\n\n{text}\n\nand there it comes to an end"

    assert PredictionGuard().correct(ocr, ocr.replace("QQ", "oo")).text == ocr.replace("QQ", "oo")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("| the old mill\nand the pond |", "the old mill\nand the pond"),
        ("the old | mill", "the old mill"),
        ("the (old mill] and", "the old mill and"),
        ("<the old mill; and the pond, and all the weirs >", "the old mill and the pond and all the weirs"),
        ("the m&ill and* pond", "the mill and pond"),
        ("the old/ mill, a, b, c, d, e", "the old mill a b c d e"),
        ("it   was  an   old mill\nso   very   old and   grey", "it was an old mill\nso very old and grey"),
    ],
)
def test_stray_marks_and_padding_go(text, expected):
    assert without_marks(text) == expected


@pytest.mark.parametrize("text", ["the old mill,--and the pond", "was it the mill?--no", "was it the mill--?"])
def test_a_typed_dash_stays_beside_other_marks(text):
    assert corrected(text, "-+") == text


def test_a_table_is_told_from_the_padding_around_it():
    table = "Ash     good   York\nBirch   poor   Hull\nElm     fair   Bath"

    assert without_marks(f"it   was  an   old and   grey mill\n{table}") == f"it was an old and grey mill\n{table}"


def test_the_space_beside_a_round_bracket_is_mended_unless_it_is_part_of_a_word():
    text = "the mill(an old one) and boat(s) w[oul]d"

    assert corrected(text, r"(?<=\w)(?=[(\[d])(?<!an)(?<!ol)", lambda _: " ") == text.replace("mill(", "mill (")


def test_the_halves_of_a_word_in_a_column_are_not_mended():
    text = "the gQQd mQQ-      a pond and a\nrQQm was shut      gQQd weir"

    assert without_marks(text) == "the good mQQ-      a pond and a\nrQQm was shut      gQQd weir"


def test_a_model_cannot_close_a_quoted_field():
    text = '(word 1 2 30 40 "mill")'

    assert corrected(text, "i", lambda _: '"') == text


@pytest.mark.parametrize("pattern", ["not ", " not", "not", "[not]", "t no", r"\ba ", r"J\.", "not g"])
def test_no_word_is_deleted(pattern):
    output = corrected("J. Ash is hurt not guilty as a lamb", pattern, lambda old: "G" * (old == "not g"))

    assert len(re.findall(r"\w+", output)) == 9


@pytest.mark.parametrize(
    ("text", "pattern", "after", "expected"),
    [("it ca i ne home", "i n", "m", "it ca me home"), ("it is so I", "I", "!", "it is so !")],
)
def test_strokes_that_look_like_words_are_mended(text, pattern, after, expected):
    assert corrected(text, pattern, lambda _: after) == expected


@pytest.mark.parametrize("text", ["old f mill", "old f ~ mill", "old ~f mill", "old  f mill", "f old mill ~"])
def test_deleting_a_speck_leaves_one_space(text):
    assert corrected(text, "[f~]") == "old mill"


def test_a_speck_is_deleted_from_alto():
    words = "<SP/>".join(f'<String CONTENT="{word}"/>' for word in ["the", "ancient", "f", "mill"])
    page = read_layout(
        f"<alto><Layout><TextBlock><TextLine>{words}</TextLine></TextBlock></Layout></alto>".encode(), name="a"
    )

    data, _ = page.rewritten([corrector("f").correct(page.lines[0]).edits], model="stub")

    assert read_layout(data, name="a").lines == ["the ancient mill"] and data.count(b"<SP/>") == 2


@pytest.mark.parametrize(
    ("text", "written", "expected"),
    [
        ("a XXne day", "ﬁ", "a fine day"),
        ("a ﬁrm XXne day", "ﬁ", "a ﬁrm ﬁne day"),
        ("the faXX", "\ueec5", "the fact"),
        ("the beXX", "\ueada", "the best"),
        ("ſo beXX", "\ueada", "ſo beſt"),
        ("the faXX", "\ue000", "the faXX"),
    ],
)
def test_no_ligature_or_private_use_character_is_brought_in(text, written, expected):
    assert corrected(text, "XX", lambda _: written) == expected


@pytest.mark.parametrize("seed", range(40))
def test_random_edits_keep_every_sign_and_cell(seed):
    chance = random.Random(seed)
    pieces = ["old mill", "and/or", "&", "(by the weir)", "[lost]", "35'", "× 4", "<i>pond</i>", r"\N", "{\\i1}", "@"]
    text = "\n".join("\t".join(" ".join(["the", *chance.choices(pieces, k=3)]) for _ in range(2)) for _ in range(3))
    vandal = corrector(r".{1,3}?(?=[aeo \W])|.", lambda old: chance.choice([old, "", " ", "x", "ﬁ", "\ue000", "\t"]))

    output = vandal.correct(text).text

    def skeleton(text):
        return re.findall(r"[\t\n&@×()\[\]/ﬁ\ue000]|35'|</?i>|\\N|\{\\i1\}", text)

    assert output != text and skeleton(output) == skeleton(text)


@pytest.mark.parametrize("seed", range(40))
def test_random_deletions_keep_every_word(seed):
    chance = random.Random(seed)
    words = chance.choices(["a", "I", "so", "Ash", "away", "eye", "OAK"], k=12)

    output = corrected(" ".join(words), r"\w\w?", lambda old: chance.choice([old, "", ""]))

    assert len(output.split(" ")) == len(output.split()) == len(words)
