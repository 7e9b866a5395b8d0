"""`ocrd-hf-ocrpost`, the OCR-D processor. The command is installed even where the extra is not."""

from hf_ocrpost.console import exit_status
from hf_ocrpost.errors import check_extra

EXECUTABLE = "ocrd-hf-ocrpost"


def main() -> int:
    return exit_status(EXECUTABLE, _run)


def _run() -> None:
    check_extra("ocrd", ocrd="ocrd")
    from hf_ocrpost.integrations.ocrd.processor import command

    command(prog_name=EXECUTABLE)
