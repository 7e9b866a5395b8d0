import pytest

from hf_ocrpost.correction.guard import guarded, with_margins_kept, with_spacing_spared
from hf_ocrpost.models.proposer import Proposal
from hf_ocrpost.text.alignment import edits_between
from hf_ocrpost.text.edits import apply_edits


def after_guard(text, output, *, alphabet=None, cut_left=False, cut_right=False):
    proposals = [Proposal(0, edit, (9.0,)) for edit in edits_between(text, output)]
    kept = guarded(text, proposals, alphabet=alphabet, cut_left=cut_left, cut_right=cut_right)
    return apply_edits(text, [proposal.edit for proposal in kept])


@pytest.mark.parametrize(
    ("text", "output"),
    [
        ("pessi rnaður kom", "þessi maður kom"),
        ("árið l904", "árið 1904"),
        ("hann f6r heim", "hann fór heim"),
        ("hann     fór     heim", "hann fór heim"),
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
        pytest.param("hann <unk> kom heim </s>", "hann unk kom heim ós", id="tags"),
        pytest.param("hann kom heim", "hann kom\nheim", id="line added"),
        pytest.param("hann kom heim", "hann k\ufffdm heim", id="broken byte"),
    ],
)
def test_damage_is_dropped(text, output):
    assert after_guard(text, output) == text


def test_a_bad_edit_does_not_take_the_good_ones_with_it():
    assert after_guard("pessi kom 1904", "þessi kom 19040") == "þessi kom 1904"


def test_characters_that_the_model_never_saw_stay():
    assert after_guard("pessi λ kom", "þessi á kom", alphabet=set("pesi kom")) == "þessi λ kom"


@pytest.mark.parametrize(("misreadings", "is_narrowed"), [(0, False), (1, False), (10, True)])
def test_a_wide_gap_is_narrowed_only_in_text_with_other_misreadings(misreadings, is_narrowed):
    passage = ["hann    kom", *["pessi maður"] * misreadings, *["og það var gott veður í gær"] * 200]
    mended = [" ".join(line.replace("p", "þ").split()) for line in passage]
    proposals = [
        Proposal(line, edit, (9.0,)) for line in range(11) for edit in edits_between(passage[line], mended[line])
    ]

    lines = [proposal.line for proposal in with_spacing_spared(passage, proposals)]

    assert (0 in lines) == is_narrowed and set(lines) >= set(range(1, misreadings + 1))


def test_a_cut_is_not_taken_for_the_end_of_a_line():
    assert after_guard("hann kom", "hann kom.", cut_right=True) == "hann kom"
    assert after_guard("hann kom", "hann kom.", cut_left=True) == "hann kom."


@pytest.mark.parametrize(
    ("line", "output", "expected"),
    [
        ("  . pessi kom |\t", "   þessi kom \t", "  þessi kom\t"),
        ("hann kom", " hann kom", "hann kom"),
        (" pessi ", " þessi ", " þessi "),
    ],
)
def test_white_space_at_the_ends_of_a_line_stays_as_it_was(line, output, expected):
    assert apply_edits(line, with_margins_kept(line, edits_between(line, output))) == expected
