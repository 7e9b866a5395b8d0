import re
from itertools import compress

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hf_ocrpost import Corrector
from hf_ocrpost.correction.guard import filter_window, keep_layout_spacing, keep_margins
from hf_ocrpost.correction.keep import KeepList
from hf_ocrpost.correction.system import System
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.proposer import Proposal, Proposer
from hf_ocrpost.models.settings import Settings
from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits
from hf_ocrpost.text.passages import Passage

FILLER = "og enn er meira hér"


class Rewriter(Proposer):
    """A proposer that is sure of whatever `rewrite` makes of each line."""

    def __init__(self, rewrite):
        self.rewrite = rewrite

    def propose(self, passages, *, unrelated_lines):
        return [
            [Proposal(index, edit, (9.0,)) for index, line in enumerate(passage) for edit in self.rewrite(line)]
            for passage in passages
        ]


def rewritten(text, rewrite, *, keep=None, **settings):
    lines = text.split("\n")
    proposer = Rewriter(lambda line: compute_edits(line, rewrite(line)))
    [found] = System(proposer, Settings(window=500, **settings), KeepList.read(keep)).find_edits(
        [Passage.from_lines(lines)]
    )
    placed = list(zip(found.lines, found.edits, strict=True))
    return "\n".join(apply_edits(line, [e for at, e in placed if at == index]) for index, line in enumerate(lines))


def after_guard(text, output, **settings):
    return rewritten(f"{text}\n{FILLER}", lambda line: line if line == FILLER else output, **settings).split("\n")[0]


@pytest.mark.parametrize(
    ("text", "output"),
    [
        ("pessi rnaður kom", "þessi maður kom"),
        ("árið l904", "árið 1904"),
        ("hann f6r heim", "hann fór heim"),
        ("hann     fór     heirn", "hann fór heim"),
        ("i", "í"),
    ],
)
def test_corrections_pass(text, output):
    assert after_guard(text, output) == output


@pytest.mark.parametrize(
    ("text", "output"),
    [
        pytest.param("hann kom heim í gær og fór", "hann kom heim í gær og fór og fór og fór", id="repetition"),
        pytest.param("hann kom heim í gær og fór þaðan aftur", "hann kom heim í gær og fór", id="cut off"),
        pytest.param("hann kom heim í gær", "hún fór burt á morgun", id="strays"),
        pytest.param("*", "", id="emptied"),
        pytest.param("árið 1904 kom hann", "árið 19044 kom hann", id="digit added"),
        pytest.param("árið 1904 kom hann", "árið 904 kom hann", id="digit lost"),
        pytest.param("árið 1904 kom hann", "árið 1901 kom hann", id="digit changed"),
        pytest.param("alls 12 500 krónur", "alls 12500 krónur", id="numbers joined"),
        pytest.param("alls 1,5 krónur", "alls 105 krónur", id="decimal mark to digit"),
        pytest.param("alls 7.5 og 7MW", "alls 7. og MW", id="lone digits lost"),
        pytest.param("árið 1904 kom hann", "árið 1.04 kom hann", id="digit to mark"),
        pytest.param("alls 1,500 krónur", "alls 1.500 krónur", id="separator"),
        pytest.param("alls 1½ krónur", "alls 1 krónur", id="fraction"),
        pytest.param("frost -5 og .5 stig", "frost 5 og 5 stig", id="sign and point"),
        pytest.param("gekk 5 km fyrir £3", "gekk 5 kr fyrir $3", id="unit and currency"),
        pytest.param("kafli 1 og XIV hér", "kafli í og XIY hér", id="lone and roman"),
        pytest.param("hann kom heim", "hann kom\nheim", id="line added"),
        pytest.param("hann kom heim", "hann k\ufffdm heim", id="broken byte"),
    ],
)
def test_damage_is_dropped(text, output):
    assert after_guard(text, output) == text


def test_a_bad_edit_does_not_take_the_good_ones_with_it():
    assert after_guard("pessi kom 1904", "þessi kom 19040") == "þessi kom 1904"


def test_characters_that_the_model_never_saw_stay():
    assert after_guard("pessi λ kom", "þessi á kom", alphabet="pesi kom") == "þessi λ kom"


@pytest.mark.parametrize(("misreadings", "is_narrowed"), [(0, False), (1, False), (10, True)])
def test_a_wide_gap_is_narrowed_only_in_text_with_other_misreadings(misreadings, is_narrowed):
    passage = ["hann    kom", *["pessi maður"] * misreadings, *["og það var gott veður í gær"] * 200]
    mended = [" ".join(line.replace("p", "þ").split()) for line in passage]
    proposals = [
        Proposal(line, edit, (9.0,)) for line in range(11) for edit in compute_edits(passage[line], mended[line])
    ]

    lines = [proposal.line for proposal in keep_layout_spacing(passage, proposals)]

    assert (0 in lines) == is_narrowed and set(lines) >= set(range(1, misreadings + 1))


@pytest.mark.parametrize(("ending", "is_narrowed"), [(".", False), ('?"', False), ("", True)])
def test_a_typists_two_spaces_after_a_sentence_stay_in_noisy_text_too(ending, is_narrowed):
    passage = [f"pessi maður kom{ending}  Hann fór"] * 5
    edits = compute_edits(passage[0], " ".join(passage[0].replace("p", "þ").split()))

    kept = keep_layout_spacing(passage, [Proposal(line, edit, (9.0,)) for line in range(5) for edit in edits])

    assert {each.edit.before for each in kept} == ({"p", " "} if is_narrowed else {"p"})


@pytest.mark.parametrize("name", ["sys.exc_info()", "some_coroutine(x)", "object.__getattr__", "*__weakref__*"])
def test_a_name_in_program_code_stays(name):
    corrector = Corrector.from_pretrained("english", threshold=0)

    assert name in corrector.correct(f"Tho value of {name} is givcn to tbe method whcn it has beeu called.").text


def test_a_cut_is_not_taken_for_the_end_of_a_line():
    stop = [Proposal(0, Edit(8, 8, "", "."), (9.0,))]

    assert filter_window("hann kom", stop, alphabet=None, cut_left=False, cut_right=True) == []
    assert filter_window("hann kom", stop, alphabet=None, cut_left=True, cut_right=False) == stop


@pytest.mark.parametrize(
    ("line", "output", "expected"),
    [
        ("  . pessi kom |\t", "   þessi kom \t", "  þessi kom\t"),
        ("hann kom", " hann kom", "hann kom"),
        (" pessi ", " þessi ", " þessi "),
    ],
)
def test_white_space_at_the_ends_of_a_line_stays_as_it_was(line, output, expected):
    assert apply_edits(line, keep_margins(line, compute_edits(line, output))) == expected


NUMBERS = st.builds(
    "{}{}{}{}".format,
    st.sampled_from(["", "-", "−", "+", "±"]),
    st.sampled_from(["", "", "£", "$", "€ ", "USD "]),
    st.from_regex(r"([1-9]\d{0,3}([.,:/]\d{1,3}){0,2}[½¾²]?|\.\d{1,2})", fullmatch=True, alphabet="0123456789.,:/½¾²"),
    st.sampled_from(["", "", "%", " %", "°", " kg", "km", " kr", " m²", "th", " €"]),
)
CHANGES = st.lists(st.tuples(st.integers(0, 60), st.integers(0, 2), st.text("aol -.,1%£k", max_size=2)), max_size=6)


@given(st.lists(NUMBERS, min_size=1, max_size=2), CHANGES, st.lists(st.booleans(), min_size=6, max_size=6))
@example(["£100 kg"], [(12, 0, "%")], [True] * 6)
@example(["£.0"], [(6, 0, "£")], [True] * 6)
@example(["$5"], [(5, 0, "£")], [True] * 6)
@settings(max_examples=600)
def test_no_selection_of_edits_changes_a_number(numbers, changes, chosen):
    def edits_of(prose):
        edits = []
        for start, length, after in sorted(changes):
            if (length or after) and start + length <= len(prose) and (not edits or start > edits[-1].end):
                edits.append(Edit(start, start + length, prose[start : start + length], after))
        return edits

    line = f"vara {' og '.join(numbers)} hefur komið heim aftur"

    [found] = System(Rewriter(edits_of), Settings()).find_edits([Passage.from_lines([line])])

    output = apply_edits(line, compress(found.edits, chosen))
    whole = (r" *".join(map(re.escape, number.replace(" ", ""))) for number in numbers)
    assert re.search(".*".join(rf"(?<![\d£])(?<!\s-)(?<!\d[.,]){each}(?![\d%]|[.,]\d)" for each in whole), output)


def vandal(line):
    """Puts an x for each p, and takes out every mark."""
    return re.sub(r"[^\w\s]|_", "", line).replace("p", "x")


@pytest.mark.parametrize(
    "markup",
    [
        "https://map.example.org/p?q=pp#top",
        "www.papers.net/pp",
        "pip@paper.is",
        "doi:10.1000/pp-182",
        "10.5281/zenodo.pp",
        "urn:nbn:de:pp-12",
        "/opt/pages/p1",
        "../pp/p",
        r"C:\pp\p.doc",
        "map_p2.tiff",
        "page_top",
        "paper.com",
        "`pip -p`",
        "$p_i = p^2$",
        r"\(p + p\)",
        "[^pp]",
        "![](pp/p.png)",
        "<br>",
        "</s>",
        "&amp;",
        "<!-- pp -->",
    ],
)
def test_what_is_not_prose_stays_and_the_prose_beside_it_is_corrected(markup):
    assert rewritten(f"upon the {markup} and upon", vandal) == f"uxon the {markup} and uxon"


DOCUMENT = """---
title: paper
---
## The Xage

- a Xot and
  1. a toX
- [x] an oXen door

> sXoken **Xlain** and *deeX* words __uXon__ ~~a Xin~~ and ***Xeas***

See [the XaXer](pp/p.md "p") or [Xart two][pp], <b>Xlease</b>[^p]

| Xlace | toX |
|:--|--:|
| Xort|Xier |

```python
print(pp)

pp = 1
```

$$
p = p
$$

    print(p)

* * *

[pp]: https://pp.org/p
[^p]: A Xoor note"""


def test_markdown_keeps_its_markup():
    assert rewritten(DOCUMENT.replace("X", "p"), vandal) == DOCUMENT.replace("X", "x")


@given(st.text("ab1 *_`[]()|#$\\<>-.:/\n", max_size=60))
def test_any_mix_of_marks_gives_edits_that_fit_the_text(text):
    output = rewritten(f"{FILLER}\n{text}", lambda line: line.replace("a", "c"))

    assert output.replace("c", "a") == f"{FILLER}\n{text}" and "meirc" in output


def test_a_word_with_a_foreign_letter_stays():
    assert rewritten("upon Épernay and papá", vandal, letters="uponadery") == "uxon Épernay and papá"


@pytest.mark.parametrize("text", ["pop", "a pip", "p. 12, pp", "**pop** https://papers.example.org"])
def test_a_text_too_short_to_judge_stays(text):
    assert rewritten(text, vandal) == text


@pytest.mark.parametrize(
    ("entry", "kept"),
    [
        ("Pippa", "pippa"),
        ("the top shop", "the top\nshop"),
        ("hapless", "hap-\nless"),
        (r"/p\d*p/", "pp"),
        ("; -> a", ";"),
        ("pin -> xin", "pin"),
        (": ->", ":"),
    ],
)
def test_what_the_user_lists_stays(entry, kept):
    def rewrite(line):
        return line.replace("p", "x").replace(";", "a").replace(":", "")

    text = f"upon this {kept} and upon"

    assert rewritten(text, rewrite) == rewrite(text)
    assert rewritten(text, rewrite, keep=["# names", "", entry]) == f"uxon this {kept} and uxon"


@pytest.mark.parametrize("entry", ["/(/", "a -> a"])
def test_a_bad_entry_is_refused_by_its_line(entry):
    with pytest.raises(InputError, match="line 2 of keep"):
        KeepList.read(["fine", entry])


def test_the_spellings_of_a_saved_model_are_kept_but_not_inherited():
    spellings = {"spellings": [["ize", "ise"]]}

    assert after_guard("tbey civilise", "they civilize", **spellings) == "they civilise"
    assert Settings(**spellings).without_calibration(128, False, "abc").spellings == ()


@pytest.mark.parametrize(("log_odds", "expected"), [([0.0, 0.0], [0.3125, 0.3125]), ([0.0, 9.0], [0.5, 1.0])])
def test_confidences_fall_in_a_text_that_has_no_sure_edit(log_odds, expected):
    system = System(Rewriter(lambda line: compute_edits(line, "the cat and the dog")), Settings(sure_confidence=0.8))
    [found] = system.find_edits([Passage.from_lines(["tbe cat and tbe dog"])])
    for row, value in zip(found.features, log_odds, strict=True):
        row[0] = value

    assert [edit.confidence for _, edit in system.score(found)] == pytest.approx(expected, abs=0.001)
