"""OCR post-correction as a step of an OCR-D workflow."""

import io
import re
from pathlib import Path
from typing import Any

import click
from ocrd import OcrdPageResult, Processor
from ocrd.decorators import ocrd_cli_options, ocrd_cli_wrap_processor
from ocrd.processor.base import ResourceNotFoundError
from ocrd_models.ocrd_page import OcrdPage, parseEtree, to_xml

from hf_ocrpost.errors import InputError


class PostCorrectionProcessor(Processor):
    """Corrects the text of each page's lines, and keeps its words and regions consistent with them.

    Words that are split or joined get new outlines. A corrected word loses its glyphs.
    """

    executable = "ocrd-hf-ocrpost"
    metadata_filename = "integrations/ocrd/ocrd-tool.json"
    # OCR-D forks its workers after `setup`, which neither OpenMP nor CUDA survives.
    max_workers = 1

    def setup(self) -> None:
        from hf_ocrpost.integrations.pages import PageCorrector
        from hf_ocrpost.jobs.options import JobOptions

        given = {name: value for name, value in self.parameter.items() if value not in ("", {})}
        given |= {name: self._locate(given[name]) for name in ("model", "keep", "rescorer") if name in given}
        given["keep"] = [Path(given["keep"])] if "keep" in given else None
        try:
            self._corrector = PageCorrector(given.pop("model", None), JobOptions(**given))
        except InputError as error:
            message = str(error).replace("--factor ", "--factors ")
            raise InputError(re.sub(rf"(?<!\S)--(?=({'|'.join(self.parameter)})\b)", "-P ", message)) from None

    def process_page_pcgts(self, *input_pcgts: OcrdPage | None, page_id: str | None = None) -> OcrdPageResult:
        (page,) = input_pcgts
        corrected = self._corrector.correct(to_xml(page).encode())
        log = self.logger.warning if corrected.foreign_lines else self.logger.info
        log("page %s: %s", page_id, corrected.describe("-P model"))
        if corrected.changes:
            page = OcrdPage(*parseEtree(io.BytesIO(corrected.data), silence=True))
        return OcrdPageResult(page)

    def _locate(self, name: str) -> str:
        """As an absolute path, since pages are processed in the workspace's folder. Any other name stays."""
        from hf_ocrpost.models.locations import AUTO, packaged_names

        try:
            return name if name in (AUTO, *packaged_names()) else str(Path(self.resolve_resource(name)).absolute())
        except ResourceNotFoundError:
            return name


@click.command()
@ocrd_cli_options
def command(*args: Any, **kwargs: Any) -> None:
    ocrd_cli_wrap_processor(PostCorrectionProcessor, *args, **kwargs)
