import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.text.edits import Edit, apply_edits, compute_edits
from hf_ocrpost.text.typography import Typography, fold_typography


def corrected(source, wanted):
    """The source, after the edits that a model would make to turn what it reads into `wanted`."""
    typography = Typography([source])
    edits = (typography.source_edit(0, edit) for edit in compute_edits(typography.lines[0], wanted))
    return apply_edits(source, filter(None, edits))


@pytest.mark.parametrize(
    ("source", "wanted", "result"),
    [
        ("ſie fagte daf iſt ſo wie es war", "sie sagte das ist so wie es war", "ſie ſagte das iſt ſo wie es war"),
        ("sie fagte es", "sie sagte es", "sie sagte es"),
        ("uͤber die Bruͤcke fur mieh", "über die Brücke für mich", "uͤber die Bruͤcke fuͤr mich"),
        ("l’homme et lenfant", "l'homme et l'enfant", "l’homme et l’enfant"),
        ('"Oui" ; non!', "«Oui»; non !", '"Oui" ; non!'),
        ("dass er gross ist", "daß er groß ist", "dass er gross ist"),
        ("un mot , puis con¬", "un mot, puis con-", "un mot, puis con¬"),
        (
            "vn mot , puis deux,et trois , enfin",
            "vn mot, puis deux, et trois, enfin",
            "vn mot , puis deux,et trois , enfin",
        ),
        ("*Ja, sagte er", "»Ja, sagte er", "*Ja, sagte er"),
    ],
)
def test_corrections_are_written_in_the_style_of_the_text_and_never_change_it(source, wanted, result):
    assert corrected(source, wanted) == result


def test_a_dash_is_read_as_a_hyphen_only_in_a_text_that_divides_its_words_so():
    assert Typography(["Abend—", "sonne und Mor—", "gen"]).lines == ["Abend-", "sonne und Mor-", "gen"]
    assert Typography(["he said—", "and con-", "tinued"]).lines[0] == "he said—"


def test_a_lost_hyphen_is_restored_in_the_form_of_the_others():
    assert Typography(["Ge⸗", "sell", "schaft"]).source_edit(1, Edit(4, 4, "", "-")).after == "⸗"


def test_j_is_read_as_i_only_in_a_text_that_has_it_throughout():
    assert Typography(["Jch sah Jhre Jacke. Jm Jahr XJJ."]).lines == ["Ich sah Ihre Jacke. Im Jahr XII."]
    assert Typography(["Jch sah es. Ich ging. Ihr Jnstitut"]).lines == ["Jch sah es. Ich ging. Ihr Jnstitut"]


@given(st.lists(st.sampled_from(["a", "s", "ſ", "uͤ", "ü", "ͤ", "’", " "]), min_size=1).map("".join), st.data())
def test_an_edit_of_the_plain_text_is_the_same_edit_of_the_source(source, data):
    typography = Typography([source])
    plain = typography.lines[0]
    start = data.draw(st.integers(0, len(plain)))
    end = data.draw(st.integers(start, len(plain)))
    edit = Edit(start, end, plain[start:end], "x")

    assert fold_typography(apply_edits(source, [typography.source_edit(0, edit)])) == apply_edits(plain, [edit])


def test_an_apostrophe_is_not_written_as_an_opening_quotation_mark():
    typography = Typography(["‘Yes,’ said he. ‘No.’ ‘Talleyrand’s man's dog, the kings"])

    assert typography.rewrite("‘Talleyrand’s", "'Tallyrand's") == "‘Tallyrand’s"
    assert typography.rewrite("man's", "men's") == "men's"
    assert typography.source_edit(0, Edit(55, 55, "", "'")).after == "’"
