"""Images of lines and pages. Importing this package fails with the install command if its extra is missing."""

from hf_ocrpost.errors import check_extra

check_extra("images", PIL="Pillow", scipy="SciPy")
