"""Finding the image of the page that a layout document describes."""

from pathlib import Path, PureWindowsPath

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".jp2", ".bmp", ".gif", ".webp", ".pbm", ".pgm", ".ppm")


def list_image_paths(source: Path, image_name: str, folder: Path | None) -> list[Path]:
    """Where the image that `source` names may be, the likeliest first. With a `folder`, only in that."""
    # Windows paths accept both kinds of slash.
    named = PureWindowsPath(image_name)
    stems = [stem for stem in (named.stem, source.stem, Path(source.stem).stem) if stem]
    names = [
        named.name,
        *(stem + end for stem in stems for suffix in IMAGE_SUFFIXES for end in (suffix, suffix.upper())),
    ]
    # Transkribus keeps the images one folder above the documents.
    folders = [folder] if folder else [source.parent, source.absolute().parent.parent]
    as_named = [] if folder or named.anchor else [each / named.as_posix() for each in folders]
    return [*as_named, *(each / name for each in folders for name in names)]
