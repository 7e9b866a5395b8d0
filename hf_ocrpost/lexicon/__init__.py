"""Lexicons: one membership test over word lists, frequency lists, clean text, Hunspell and Voikko."""

from hf_ocrpost.lexicon.lexicon import Lexicon, check_lexicon
from hf_ocrpost.lexicon.sources import load_lexicon

__all__ = ["Lexicon", "check_lexicon", "load_lexicon"]
