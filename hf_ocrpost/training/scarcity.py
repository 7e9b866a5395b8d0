"""Whether there is too little validation text for its percentages to mean anything, and what to say in their place."""

from hf_ocrpost.metrics.scores import Scores

# About a page, and enough errors that one more or less moves a percentage by a few points only.
MIN_SCORED_CHARACTERS, _MIN_WRONG_WORDS = 2000, 30


def describe_if_scarce(scores: Scores | None, characters: int | None = None) -> str | None:
    """Returns what to show in place of the scores, or None if they can be shown. `characters` are the truth's."""
    if scores is None:
        return None
    is_scarce, counts = characters is not None and characters < MIN_SCORED_CHARACTERS, ""
    if words := scores.words:
        wrong, right = words.true_positives + words.false_negatives, words.true_negatives + words.false_positives
        is_scarce |= wrong < _MIN_WRONG_WORDS
        counts = (
            f" Wrong words corrected: {words.true_positives:,} of {wrong:,}."
            f" Right words damaged: {words.false_positives:,} of {right:,}."
        )
    advice = "Score it on a few other corrected pages before you rely on it."
    return f"Too little text was held out to score the model.{counts} {advice}" if is_scarce else None
