"""The error rates of Drobac and Lindén (2020): errors / (correct + errors), which never exceeds 1."""

from dataclasses import dataclass

from rapidfuzz.distance import LCSseq, Levenshtein


@dataclass(frozen=True)
class AlignedRates:
    cer: float
    wer: float

    def __str__(self) -> str:
        return f"CER {self.cer:.2%}, WER {self.wer:.2%}"


def aligned_rates(lines: list[str], truth: list[str]) -> AlignedRates:
    """Both come from one alignment of characters, so a word that was split in two is one error."""
    errors = characters = wrong_words = words = 0
    for line, expected in zip(lines, truth, strict=True):
        edits = Levenshtein.editops(expected, line)
        errors += len(edits)
        characters += len(expected) + sum(edit.tag == "insert" for edit in edits)
        spaces = [
            (block.a + offset, block.b + offset)
            for block in edits.as_matching_blocks()
            for offset in range(block.size)
            if expected[block.a + offset] == " "
        ]
        for (a, b), (end_a, end_b) in zip([(0, 0), *spaces], [*spaces, (len(expected), len(line))], strict=True):
            meant, read = expected[a:end_a].split(), line[b:end_b].split()
            right = LCSseq.similarity(meant, read)
            wrong = len(meant) - right or len(read) - right
            words += right + wrong
            wrong_words += wrong
    return AlignedRates(errors / max(characters, 1), wrong_words / max(words, 1))
