"""Pairing two file groups of a workspace by the pages of its METS, whatever their files are called."""

import logging
import os
from collections import defaultdict
from pathlib import Path

from hf_ocrpost.documents.folders import document_name, list_files, report_ignored, summarize
from hf_ocrpost.documents.inputs import is_layout_file, is_other_markup
from hf_ocrpost.documents.mets import MetsFile
from hf_ocrpost.documents.workspaces import Workspace, is_mets_file
from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

_Pages = dict[int, list[Path]]


def pair_groups(ocr: str | os.PathLike[str], truth: str | os.PathLike[str]) -> list[tuple[str, Path, Path]]:
    """(document, OCR, truth) for each page, if both paths name a file group, or its folder, beside a METS file."""
    sides = [Path(side).expanduser() for side in (ocr, truth)]
    first, second = (Path(os.path.abspath(side)) for side in sides)  # noqa: PTH100 (a group's folder may be a link)
    if first.parent != second.parent or first == second or any(map(os.path.isfile, sides)):
        return []
    folder = sides[0].parent if sides[0].name == first.name else first.parent
    pairs, listed = [], set()
    for workspace in _find_workspaces(folder):
        ocr_pages, truth_pages = (_list_pages(workspace, side.name) for side in (first, second))
        if ocr_pages and truth_pages:
            listed |= {file for pages in (ocr_pages, truth_pages) for files in pages.values() for file in files}
            pairs += _pair_pages(ocr_pages, truth_pages)
    if not listed:
        return []
    if not pairs:
        raise InputError(f"the METS gives no page one file in both {ocr} and {truth}; check the names of the groups")
    on_disk = [file for side in (first, second) if side.is_dir() for file in list_files(folder / side.name)]
    _report_unpaired(listed, on_disk, {file for pair in pairs for file in pair})
    # As for any two folders, since a folder of predictions is read in this order.
    order = {file: index for index, file in enumerate(on_disk)}
    pairs.sort(key=lambda pair: order.get(pair[0], len(order)))
    top = Path(os.path.commonpath([file.parent for file, _ in pairs]))
    return [(document_name(ocr_file, top), ocr_file, truth_file) for ocr_file, truth_file in pairs]


def refuse_workspace(path: Path) -> None:
    """For a METS file given as a source of pairs, which does not say which group is the ground truth."""
    if is_mets_file(path):
        groups = summarize(Workspace(path).list_text_groups(), shown=10) or "none"
        raise InputError(
            f"{path} is a METS file; name two of its groups of text ({groups}) "
            f"as --ocr {path.parent / 'GROUP'} --truth {path.parent / 'GROUP'}"
        )


def _find_workspaces(folder: Path) -> list[Workspace]:
    workspaces = []
    for path in filter(is_mets_file, sorted(folder.glob("*[mM][eE][tT][sS]*"))):
        # Not the backups that OCR-D leaves, such as mets.xml.bak.
        if path.suffix.lower() in (".xml", ".mets"):
            try:
                workspaces.append(Workspace(path))
            except InputError as error:
                logger.warning(f"This METS file is not used to pair pages: {error}")
    return workspaces


def _list_pages(workspace: Workspace, name: str) -> _Pages:
    """The best files of each page, from the group of that name or else from the folder."""
    files = workspace.list_texts(name) or [
        file
        for group in workspace.mets.groups
        for file in workspace.list_texts(group)
        if any(path.is_relative_to(workspace.folder / name) for path in workspace.possible_paths(file))
    ]
    found, missing = defaultdict(list), []
    for file in files:
        if (path := workspace.locate(file)) is None:
            missing.append(Path(file.id))
        elif file.page:
            found[file.page.number].append((file, path))
    report_ignored(f"files of {workspace.path} that are not in its folder", missing)
    return {page: _choose_best(own) for page, own in found.items()}


def _choose_best(files: list[tuple[MetsFile, Path]]) -> list[Path]:
    """A group may hold a page in several formats. PAGE comes first, as in OCR-D, and plain text last."""
    ranks = {path: ("page" in file.media_type, len(files) > 1 and is_layout_file(path)) for file, path in files}
    return [path for path, rank in ranks.items() if rank == max(ranks.values())]


def _pair_pages(ocr: _Pages, truth: _Pages) -> list[tuple[Path, Path]]:
    return [(files[0], truth[page][0]) for page, files in ocr.items() if len(files) == len(truth.get(page, ())) == 1]


def _report_unpaired(listed: set[Path], on_disk: list[Path], paired: set[Path]) -> None:
    report_ignored("files without exactly one partner on their page", sorted(listed - paired))
    texts = [file for file in on_disk if file not in listed and file.suffix.lower() in (".xml", ".hocr", ".txt")]
    report_ignored("files that the METS does not give as a page's text", [f for f in texts if not is_other_markup(f)])
