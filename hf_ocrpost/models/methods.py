"""The names of the models that can be trained from nothing. Importing this loads no library."""

DEFAULT_METHOD = "tagger"
SEQ2SEQ = "seq2seq"
FAMILIES = {"tagger": "tagger", "channel": "channel", "char": SEQ2SEQ, "wordpiece": SEQ2SEQ, "sentencepiece": SEQ2SEQ}
