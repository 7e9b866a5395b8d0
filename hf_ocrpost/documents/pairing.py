"""Which files are the same document: by their names, or in a workspace by the pages of its METS."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Collection
from itertools import product
from pathlib import Path

from hf_ocrpost.documents.folders import (
    document_name,
    enter_archive,
    files_below,
    list_files,
    list_subfolders,
    report_ignored,
    summarize,
    without_scans,
)
from hf_ocrpost.documents.mets import MetsFile, Workspace, is_mets_file
from hf_ocrpost.documents.registry import is_layout_file, is_other_markup
from hf_ocrpost.documents.sources import without_gzip_suffix
from hf_ocrpost.errors import InputError

logger = logging.getLogger(__name__)

_SIDES = [("original", "corrected"), ("ocr", "gt"), ("ocr", "truth"), ("pred", "gt")]
# What people and programs add to a page's name: its side, the engine, the format, or the suffix of its image.
_MARK = (
    r"[._-](gt|ocr|truth|original|corrected|pred|prediction|tess|tesseract|abbyy|kraken|calamari|alto|hocr|djvu)"
    r"|\.(page|bin|nrm|png|jpe?g|jp2|tiff?|pdf)"
)
_SIDE_MARK = re.compile(rf"({_MARK})+$", re.IGNORECASE)
_TRUTH_MARK = re.compile(rf"[._-](gt|truth|corrected)({_MARK})*$", re.IGNORECASE)

_Pages = dict[int, list[Path]]


def find_sides(folder: Path) -> tuple[Path, Path] | None:
    """The subfolders that hold the OCR and the truth."""
    children = {child.name.lower(): child for child in list_subfolders(folder)}
    return next(((children[a], children[b]) for a, b in _SIDES if a in children and b in children), None)


def pair_files(ocr: Path, truth: Path) -> list[tuple[str, Path, Path]]:
    """(document, OCR, truth) for files whose names are the same, or the same but for `.gt` or an engine's name."""
    ocr, truth = _enter_archives(ocr, truth)
    is_one_folder = os.path.realpath(ocr) == os.path.realpath(truth)
    truths = files_by_document(truth)
    listed = truths if is_one_folder else files_by_document(ocr, like=truths)
    ocr_files, truth_files = _side_of(listed, is_truth=False), _side_of(truths, is_truth=True)
    if is_one_folder and holds_both_sides(listed):
        ocr_files, truth_files = (
            {name: own for name, files in listed.items() if (own := [f for f in files if _is_truth(f) == side])}
            for side in (False, True)
        )
    elif is_one_folder:
        logger.warning(
            f"Both sides are {ocr}, and no file there is named as truth (.gt.txt), so each file is paired with itself."
        )
    pairs = []
    for document, files in ocr_files.items():
        partners = truth_files.get(document, [])
        if len(files) == len(partners) == 1:
            pairs.append((document, files[0], partners[0]))
        else:
            by_name = {partner.name: partner for partner in partners}
            pairs += [(f.relative_to(ocr).as_posix(), f, by_name[f.name]) for f in files if f.name in by_name]
    if not pairs:
        if rivals := next((files for name, files in ocr_files.items() if name in truth_files and files[1:]), None):
            raise InputError(
                f"expected one file of OCR for each truth, found {summarize([str(file) for file in rivals])}; "
                "give each engine's files a folder of their own"
            )
        found = [summarize([f.name for fs in side.values() for f in fs]) or "none" for side in (ocr_files, truth_files)]
        raise InputError(
            f"expected files of the same names in {ocr} and {truth}, found {found[0]} against {found[1]}; "
            "name each truth file like its OCR file"
        )
    paired = {file for _, *files in pairs for file in files}
    every = [file for side in (ocr_files, truth_files) for files in side.values() for file in files]
    report_ignored("files without a partner", [file for file in every if file not in paired])
    return pairs


def _enter_archives(ocr: Path, truth: Path) -> tuple[Path, Path]:
    """The one folder in an archive is a part of its documents' names only if the other side has it too."""

    def list_keys(folder: Path) -> set[str]:
        return {document_key(file, folder) for file in files_below(folder)[0]}

    choices = list(dict.fromkeys(product((enter_archive(ocr), ocr), (enter_archive(truth), truth))))
    return max(choices, key=lambda sides: len(list_keys(sides[0]) & list_keys(sides[1]))) if choices[1:] else choices[0]


def holds_both_sides(documents: dict[str, list[Path]]) -> bool:
    return any(len(set(map(_is_truth, files))) == 2 for files in documents.values())


def _side_of(documents: dict[str, list[Path]], *, is_truth: bool) -> dict[str, list[Path]]:
    """Of page.txt and page.gt.txt, the first is the OCR and the second the truth."""
    return {name: [file for file in files if _is_truth(file) == is_truth] or files for name, files in documents.items()}


def _is_truth(file: Path) -> bool:
    return bool(_TRUTH_MARK.search(without_gzip_suffix(file).stem))


def files_by_document(folder: Path, *, like: Collection[str] = ()) -> dict[str, list[Path]]:
    return by_document(without_scans(list_files(folder)), folder, like=like)


def by_document(files: list[Path], folder: Path, *, like: Collection[str] = ()) -> dict[str, list[Path]]:
    """`1.ENGINE.txt` counts as `1` if that is a name in `like`, or has a truth here, and has no other reading."""
    documents = defaultdict(list)
    for file in files:
        documents[document_key(file, folder)].append(file)
    known = {*like, *(name for name, own in documents.items() if name not in like and any(map(_is_truth, own)))}
    unread = {name for name in known if all(map(_is_truth, documents.get(name, ())))}
    for name in [name for name in documents if name not in known]:
        if (stem := next((stem for stem in _list_stems(name) if stem in known), "")) in unread:
            documents[stem] += documents.pop(name)
    order = {file: index for index, file in enumerate(files)}
    return dict(sorted(documents.items(), key=lambda item: min(map(order.__getitem__, item[1]))))


def match_readings(files: list[Path], first: Path, other: Path) -> dict[Path, Path]:
    """For each of `files` in the folder `first`, another engine's reading of it in `other`, if there is one."""
    if pages := pair_groups(first, other):
        return {own: theirs for _, own, theirs in pages}
    first, other = _enter_archives(first, other)
    own = by_document(files, first)
    theirs = files_by_document(other, like=own)
    if own.keys().isdisjoint(theirs):
        own, theirs = _without_engine(own), _without_engine(theirs)
    report_ignored(f"files that {first} lacks", [f for name, files in theirs.items() if name not in own for f in files])
    # Beside page.gt.txt, page.txt is the reading.
    return {
        file: min(theirs[name], key=lambda each: (each.name != file.name, each.stem != file.stem, _is_truth(each)))
        for name in own.keys() & theirs.keys()
        for file in own[name]
    }


def _without_engine(documents: dict[str, list[Path]]) -> dict[str, list[Path]]:
    """An engine's name is the last part of every name in its folder, and no mere number."""
    marks = {Path(name).suffix for name in documents}
    mark = marks.pop() if len(marks) == 1 else ""
    return (
        {name.removesuffix(mark): files for name, files in documents.items()}
        if re.search(r"[^\W\d]", mark)
        else documents
    )


def _list_stems(name: str) -> list[str]:
    """`a/1.b.c` gives `a/1.b` and `a/1`."""
    first = name.rfind("/") + 2
    return [_SIDE_MARK.sub("", name[:end]) for end in range(len(name) - 1, first - 1, -1) if name[end] == "."]


def document_key(file: Path, folder: Path) -> str:
    """The same for the files of one document, such as `a.xml` and `a.gt.txt`."""
    return _SIDE_MARK.sub("", document_name(file, folder))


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


def pair_pages(workspace: Workspace, first: str, second: str) -> list[tuple[Path, Path]]:
    """The files of two groups, for each page that has exactly one in both."""
    return _pair_pages(_list_pages(workspace, first), _list_pages(workspace, second))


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
