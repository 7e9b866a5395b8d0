"""Is this a word? Word and frequency lists, clean text, Hunspell and Voikko behind one test."""

from hf_ocrpost.lexicon.lexicon import Lexicon, check_lexicon
from hf_ocrpost.lexicon.sources import load_lexicon

__all__ = ["Lexicon", "check_lexicon", "load_lexicon"]
