"""Recognizing the text in images of lines, and training models that do so."""

# This import explains what to install if the `images` extra is missing.
import hf_ocrpost.imaging  # noqa: F401
