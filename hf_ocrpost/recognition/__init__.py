"""Reading images of lines, and training a model to."""

# For its message, where the extra is not installed.
import hf_ocrpost.imaging  # noqa: F401
