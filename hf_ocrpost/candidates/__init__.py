"""Whole words that could replace a doubtful one, for the corrector and the detector alike."""
