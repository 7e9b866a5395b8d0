import pickle
import sys
import unicodedata

import pytest
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost import InputError, load_lexicon
from hf_ocrpost.lexicon import spellers

COUNTS = {"talo": 1200, "päivä": 30, "vesi": 7}


def written(tmp_path, name, text, encoding="utf-8"):
    (tmp_path / name).write_text(text, encoding=encoding)
    return tmp_path / name


@given(
    st.text("abcäöþ", min_size=1, max_size=8),
    st.text('"(„» ', max_size=2),
    st.text(".,!)” ", max_size=2),
    st.sampled_from([str.lower, str.upper, str.title]),
    st.sampled_from(["NFC", "NFD"]),
)
def test_case_marks_and_composition_do_not_matter(word, before, after, case, form):
    lexicon = load_lexicon([word])
    assert unicodedata.normalize(form, before + case(word) + after) in lexicon
    assert f"{before}{word}x{after}" not in lexicon


def test_strings_that_are_not_words_are_unknown():
    lexicon = load_lexicon(["talo 1904 ta1o, linja auto"])
    assert sorted(lexicon.counts) == ["auto", "linja", "talo"]
    assert "linja-auto" in lexicon
    assert not any(word in lexicon for word in ("", "1904", "...", "ta.lo", "talo7", "linja-xuto", "talo--auto", None))


@pytest.mark.parametrize("variants", ["w=v,je=é", ["W=V", "je=é"], {"w": "v", "je": "é"}])
def test_variants_apply_at_any_matching_position(variants):
    lexicon = load_lexicon(["vaiva", "swerige", "jeppé"], variants=variants)
    assert all(word in lexicon for word in ("Waiwa,", "waiva", "jeppje", "swerige"))
    assert "sverige" not in lexicon


@pytest.mark.parametrize("variants", ["w", "w/v", "=v", "w=v=u", "w=v u=v", {"w": 1}, 3])
def test_a_malformed_variant_is_refused(variants):
    with pytest.raises(InputError, match="try w=v"):
        load_lexicon(["talo"], variants=variants)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "talo 1200\npäivä 30\nvesi 7\n. 99\n"),
        ("a.txt", "   1000 talo\n    200 Talo\n     30 päivä\n      7 vesi\n"),
        ("a.txt", "1 1200 talo 0,9700\n2 30 päivä 0,0243\n3 7 vesi 0,0057\n"),
        ("a.tsv", "word\tcount\r\ntalo\t1 200\r\n\r\npäivä\t30\r\nvesi\t7.0\r\n"),
        ("a.csv", 'word,count\n"talo","1,200"\npäivä,30\nvesi,7\n'),
        ("a.csv", "Word,Class,Documents,Freq\ntalo,N,9,1200\npäivä,N,3,30\nvesi,,1,7\nTotal,,,1237\n"),
        ("a.csv", "Sanat;\nsana;määrä\ntalo;1.200\npäivä;30\nvesi;7\n"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_frequency_lists(tmp_path, name, text, encoding):
    assert load_lexicon(written(tmp_path, name, text, encoding)).counts == COUNTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("talo 12\npäivä 3\nvesi\nmaa 2\n", "line 3"),
        ("talo 0.125\npäivä 0.5\n", "line 1"),
        ("talo 12 9\npäivä 3 2\n", "2 columns of numbers"),
        ("word,count\ntalo,n/a\npäivä,3\nvesi,2\nmaa,2\n", "line 2"),
        ("word,count\ntalo\n", "line 2"),
        ("talo\tN\t12\nja\tC\t40\n", "add a header"),
        ("12\n\n", "found none"),
    ],
)
def test_an_ambiguous_list_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_lexicon(written(tmp_path, "a.txt", text))


def test_lines_taken_for_a_header_are_reported(tmp_path, caplog):
    lexicon = load_lexicon(written(tmp_path, "a.txt", "maa\t9\nyö\tn/a\ntalo\t1200\npäivä\t30\nvesi\t7\n"))
    assert lexicon.counts == COUNTS and "up to line 2" in caplog.text


def test_sources_add_up(tmp_path):
    written(tmp_path, "text.txt", "Talo on iso, ja ta-\nlo on vanha.\n")
    written(tmp_path, "list.txt", "esi-\ntalo\n")
    written(tmp_path, "pairs.csv", "ocr,truth\ntaio,talo\n")
    written(tmp_path, "README.md", "English words")
    other = load_lexicon({"Talo": 10}, variants="w=v")
    lexicon = load_lexicon(tmp_path, other, Dataset.from_dict({"text": ["iso"]}))
    assert lexicon.counts == {"talo": 14, "on": 2, "iso": 2, "ja": 1, "vanha": 1, "esi": 1}
    assert "wanha" in lexicon


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ((), "needs at least one source; give a word list"),
        ((3,), "a source for the lexicon, found int; give a word list"),
        (([3],), "found 3; give strings"),
        (({"talo": 0},), "counts above 0, found {'talo': 0}; give strings"),
        (("no-such-list.txt",), r"no-such-list\.txt does not exist; check the path"),
        (("hunspell:xx_XX",), "'xx_XX' is not installed .*; install it"),
    ],
)
def test_a_bad_source_is_explained(sources, message):
    with pytest.raises(InputError, match=message):
        load_lexicon(*sources)


def test_voikko_knows_inflections_compounds_and_names(installed):
    lexicon = pickle.loads(pickle.dumps(installed("voikko", variants="w=v")))
    assert all(word in lexicon for word in ("taloissammekin", "(sanomalehtipaperia)", "helsingissä", "Wuoden"))
    assert not any(word in lexicon for word in ("talossä", "Geurafi", "1904", "ta\0lo", "ta\ud800lo", "a" * 999))


@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [("is_IS", ["Maðurinn,", "reykjavík"], ["pessi", "rnaður"]), ("en_GB", ["colours", "DON’T"], ["tlie", "colors"])],
)
def test_installed_hunspell_dictionaries(installed, name, right, wrong):
    lexicon = installed(f"hunspell:{name}")
    assert [word for word in right + wrong if word in lexicon] == right


def test_a_hunspell_dictionary_in_a_code_page(tmp_path):
    pytest.importorskip("hunspell", reason="needs the extra hunspell")
    stems = written(tmp_path, "sv.dic", "1\nbåt/A\n", "latin-1")
    with pytest.raises(InputError, match=r"no sv\.aff"):
        load_lexicon(stems)
    written(tmp_path, "sv.aff", "SET ISO8859-1\nSFX A Y 1\nSFX A 0 ar .\n")
    lexicon = load_lexicon(stems)
    assert [word for word in ("Båtar", "båten", "båtſ") if word in lexicon] == ["Båtar"]
    with pytest.raises(InputError, match="the number of words"):
        load_lexicon(written(tmp_path, "sv.dic", "båt/A\n"))


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    spellers._load_voikko.cache_clear()
    monkeypatch.setitem(sys.modules, "libvoikko", None)
    with pytest.raises(InputError, match=r'pip install "\.\[voikko\]"'):
        load_lexicon("voikko")
