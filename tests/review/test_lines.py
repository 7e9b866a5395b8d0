from hypothesis import given
from hypothesis import strategies as st

from hf_ocrpost.jobs.decisions import Decision, Entry
from hf_ocrpost.review.index import IndexedLine, IndexedPlace
from hf_ocrpost.review.lines import ReviewedLine, list_dependants
from hf_ocrpost.review.places import find_places
from hf_ocrpost.text.edits import compute_edits

TEXTS = st.text("ab ,日", max_size=14)


def make_line(ocr, corrected, *decisions):
    edits = [edit.with_confidence(0.5) for edit in compute_edits(ocr, corrected)]
    places = [IndexedPlace(id, 0, place) for id, place in enumerate(find_places(ocr, edits, []))]
    return ReviewedLine(IndexedLine(0, 0, 0, 1, 0, ocr, edits, (), None, None), places, decisions)


@given(TEXTS.filter(str.strip), TEXTS, st.lists(TEXTS, max_size=3), st.booleans())
def test_whatever_is_typed_is_what_the_line_then_reads_and_its_words_cover_that(ocr, corrected, typed, is_checked):
    line = make_line(ocr, corrected)
    for text in typed:
        line = line.with_spans(line.find_changes(text))
        assert line.text == text
    if is_checked:
        line = make_line(ocr, corrected, *line.decisions, Decision("", 0, ocr, 0, len(ocr), line.text, True))

    edges = [0, *(edge for word in line.words for edge in (word.at, word.until)), len(line.text)]
    assert (
        edges == sorted(edges)
        and not "".join(line.text[a:b] for a, b in zip(edges[::2], edges[1::2], strict=True)).strip()
    )
    assert all(line.select(*each.place[:2]) for each in line.places)


@given(st.lists(st.tuples(st.sampled_from(["", "x", "x y", None, None]), st.booleans()), min_size=1, max_size=7))
def test_typing_decides_the_words_that_it_changes_and_leaves_distant_doubts(words):
    ocr = [f"w{index}" for index in range(len(words))]
    shown = [f"m{index}" if is_doubtful else f"w{index}" for index, (_, is_doubtful) in enumerate(words)]
    typed = [old if new is None else new for old, (new, _) in zip(shown, words, strict=True)]
    line = make_line(" ".join(ocr), " ".join(shown))

    revised = line.with_spans(line.find_changes(" ".join(filter(None, typed))))

    # A word that is added belongs to its neighbour.
    is_adding = "x y" in typed
    untouched = {
        old
        for index, old in enumerate(shown)
        if old[0] == "m"
        and typed[index] == old
        and not (is_adding and {"x", "x y"} & {*typed[max(index - 1, 0) : index + 2]})
    }
    assert untouched <= {each.place.proposed for each in revised.doubts} <= {*typed}


@given(st.lists(st.tuples(st.integers(0, 2), st.booleans()), min_size=1, max_size=6), st.data())
def test_nothing_that_is_left_keeps_the_text_or_the_check_of_what_is_taken_back(made, data):
    decisions = []
    for word, is_check in made:
        decisions += [] if is_check else [Decision("", 0, "a b c", 2 * word, 2 * word + 1, "x")]
        decisions += [Decision("", 0, "a b c", 0, 5, "x", True)] * (is_check or any(each.checked for each in decisions))
    entries = [Entry(n, n, 0, None, None, each, ("", 0)) for n, each in enumerate(decisions)]
    chosen = data.draw(st.sampled_from(entries))

    left = [each for each in entries if each not in [chosen, *list_dependants(entries, {chosen})]]

    later = [each.decision for each in left if each.number > chosen.number]
    assert not any(each.checked or each[3:5] == chosen.decision[3:5] for each in later)
    assert not any(each.decision.checked for each in left) or left[-1].decision.checked
    assert all(
        each in left for each in entries if not each.decision.checked and each.decision[3:5] != chosen.decision[3:5]
    )
