"""Images of lines and pages. Importing this package fails with the install command if its extra is missing."""

from importlib.util import find_spec

from hf_ocrpost.errors import missing_extra

for _module, _package in (("PIL", "Pillow"), ("scipy", "SciPy")):
    if find_spec(_module) is None:
        raise missing_extra("images", _package)
