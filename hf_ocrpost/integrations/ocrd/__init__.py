"""`ocrd-hf-ocrpost`, the OCR-D processor. The command is installed even where the extra is not."""

from importlib.util import find_spec

from hf_ocrpost.console import exit_status
from hf_ocrpost.errors import missing_extra

EXECUTABLE = "ocrd-hf-ocrpost"


def main() -> int:
    return exit_status(EXECUTABLE, _run)


def _run() -> None:
    if find_spec("ocrd") is None:
        raise missing_extra("ocrd", "ocrd")
    from hf_ocrpost.integrations.ocrd.processor import command

    command(prog_name=EXECUTABLE)
