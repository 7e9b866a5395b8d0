import argparse
from pathlib import Path

from hf_ocrpost.cli import options
from hf_ocrpost.documents.model_folder import list_model_files
from hf_ocrpost.errors import InputError
from hf_ocrpost.models.locations import locate


def add_parser(subparsers: options.Subparsers) -> None:
    summary = "publish a model on the Hugging Face Hub"
    description = f"{summary}, with the token of `hf auth login` or HF_TOKEN; other files in its folder stay here"
    parser = subparsers.add_parser("push", help=summary, description=description)
    parser.add_argument("folder", metavar="DIR", help="a model's folder, or the name of one that ships in the package")
    parser.add_argument("repository", metavar="REPO", help="such as user/name; it is created if need be")
    parser.add_argument("--private", action="store_true", default=None, help="publish only to a private repository")
    parser.add_argument("--revision", metavar="BRANCH", help="the branch, which is created if need be (default: main)")
    parser.add_argument("--message", metavar="TEXT", help="the commit message")


def run(args: argparse.Namespace) -> int:
    folder = Path(locate(args.folder))
    if not folder.is_dir():
        raise InputError(f"there is no model folder at {args.folder}; give DIR first and then REPO")
    if (folder / "trainer_state.json").exists():
        raise InputError(
            f"{folder} is a checkpoint, which is not calibrated, and not a finished model; "
            "run its training command again to finish it"
        )

    from hf_ocrpost.correction.assembly import warn_if_unhelpful
    from hf_ocrpost.documents.sources import read_text
    from hf_ocrpost.models.adapters import Adapter
    from hf_ocrpost.models.loading import load_model
    from hf_ocrpost.training.adapters import check_publishable
    from hf_ocrpost.training.hub import Repository

    if adapter := Adapter.find(str(folder), {}):
        check_publishable(adapter.base)
    # What cannot be loaded is not published.
    if options.is_recognizer(folder):
        from hf_ocrpost.recognition.recognizer import load_recognizer

        model, tokenizer = load_recognizer(folder)[0], None
    else:
        model, tokenizer = load_model(folder)
    warn_if_unhelpful(model)
    vocabularies = [folder / name for name in getattr(tokenizer, "vocab_files_names", {}).values()]
    names = sorted({path.name for path in [*list_model_files(folder), *vocabularies] if path.is_file()})
    card = read_text(folder / "README.md") if "README.md" in names else None
    repository = Repository.open(args.repository, token=None, private=args.private, revision=args.revision, card=card)
    print(repository.upload(folder, names, args.message or "Upload the model").commit_url)
    return 0
