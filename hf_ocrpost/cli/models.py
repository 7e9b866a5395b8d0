import argparse

from hf_ocrpost.cli import options


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "list the models that ship in the package"
    subparsers.add_parser("models", help=summary, description=summary)


def run(args: argparse.Namespace) -> int:
    from hf_ocrpost.models.packaged import list_packaged

    rows = [("name", "language", "size", "licence", "model card")]
    for model in list_packaged():
        size, card = f"{model.size / 1e6:.0f} MB", str(model.folder / "README.md")
        rows.append((model.name, model.card["language"], size, model.card["license"], card))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    return 0
