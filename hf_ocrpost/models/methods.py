"""The names of the models that can be trained from nothing. Importing this loads no library."""

DEFAULT_METHOD = "tagger"
SEQ2SEQ, COMPOSITE = "seq2seq", "composite"
# The family of each method. `families.py` says where a family's classes are found.
FAMILIES = {
    "tagger": "tagger",
    "channel": "channel",
    "char": SEQ2SEQ,
    "wordpiece": SEQ2SEQ,
    "sentencepiece": SEQ2SEQ,
    "spelling": "spelling",
    "rules": "rules",
    **dict.fromkeys(("context", "context-paper", "natas", "natas-paper"), "words"),
}
ALL_FAMILIES = (*dict.fromkeys(FAMILIES.values()), COMPOSITE)
# Families that can be trained with no corrected text.
NEED_NO_PAIRS = {"spelling", COMPOSITE}
# These read images, and are no correctors.
RECOGNIZERS = ("recognizer", "recognizer-paper")
