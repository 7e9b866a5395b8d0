from hf_ocrpost.correction.analysis import TextAnalysis
from hf_ocrpost.detection.candidates import find_word_candidates
from hf_ocrpost.models.proposer import Proposer
from hf_ocrpost.text.edits import Edit
from hf_ocrpost.text.passages import Passage


class Silent(Proposer):
    def propose(self, passages, *, unrelated_lines):
        return [[] for _ in passages]


def candidates_for(word, lines, edits=()):
    analysis = TextAnalysis(Silent(), Passage.from_lines(lines), edits)
    index = analysis.words.texts().index(word)
    return find_word_candidates(analysis, [range(index, index + 1)])[:2]


def test_edits_are_tried_alone_and_together_and_the_likeliest_ranks_first():
    edits = [(1, Edit(0, 2, "rn", "m"), 2.0), (1, Edit(3, 4, "m", "n"), 1.0)]

    texts, features = candidates_for("rnam", ["he saw a", "rnam there"], edits)

    assert [texts[row] for row in (-features.values[:, 0]).argsort()] == ["man", "mam", "rnan"]


def test_a_word_that_is_read_better_elsewhere_in_the_text_is_a_candidate():
    texts, features = candidates_for("Laxnoss,", ["Laxness wrote it.", "Then Laxnoss, too"])

    assert texts == ["Laxness,"] and features.values[0, features.names.index("distance")] == 1
