"""The manual's commands and examples are run, page by page and in order, with each training cut to a few steps."""

import ast
import io
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

import hf_ocrpost
from hf_ocrpost import cli
from hf_ocrpost.training import defaults, error_generator

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# These need the Hub, hours, the real data sets, or text that makes sense to a speller. Their own tests run the like.
ONLY_PARSED = re.compile(r"user/|owner/|google|\bmine\b ?(ocr|pages)/|mine_pairs|--unlabelled|unlabelled=|out/scan")
ONLY_PARSED_PAGES = {"results.md"}


@pytest.fixture
def workspace(named_files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(named_files, tmp_path / "work"))

    def briefly(args, *others):
        args.max_steps, args.minutes, args.per_device_train_batch_size, args.eval_strategy = 3, None, 4, "no"
        args.load_best_model_at_end = False
        return defaults.fill_defaults(args, *others)

    for module in ("training.trainer", "recognition.trainer"):
        monkeypatch.setattr(f"hf_ocrpost.{module}.fill_defaults", briefly)
    monkeypatch.setitem(error_generator._SIZES, "cpu", error_generator._SIZES["cpu"]._replace(steps=3))


def run_shell(line, is_real, monkeypatch, capsys):
    words = shlex.split(line.removeprefix("$ ").rpartition("|")[2], comments=True)
    scripts = [word for word in words if re.fullmatch(r"(recipes|benchmarks)/.*\.(py|sh|yaml|slurm)", word)]
    assert all((ROOT / script).exists() for script in scripts), line
    with monkeypatch.context() as patch:
        if recipe := next((script for script in scripts if re.fullmatch(r"recipes/\w+\.py", script)), None):
            patch.setattr(sys, "argv", words[words.index(recipe) :])
            run_recipe = hf_ocrpost.run_recipe
            patch.setattr(hf_ocrpost, "run_recipe", lambda _, *a, **k: run_recipe(lambda *_: None, *a, **k), False)
            with pytest.raises(SystemExit) as exit:
                runpy.run_path(str(ROOT / recipe), run_name="__main__")
            assert exit.value.code == 0, (line, capsys.readouterr().err)
        elif words[:1] == ["hf-ocrpost"]:
            if not is_real:
                patch.setattr(cli.COMMANDS[words[1]], "run", lambda _: 0)
            elif words[1] in ("train", "combine"):
                shutil.rmtree(words[words.index("-o") + 1], ignore_errors=True)
            patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("pessi rnaður\n".encode())))
            arguments = [
                path for word in words[1:] for path in ([*map(str, Path().glob(word))] if "*" in word else [word])
            ]
            assert cli.main(arguments) == 0, (line, capsys.readouterr().err)


def run_python(code, names):
    """An expression that is followed by a literal, as a comment, must have that value."""
    for statement in ast.parse(code).body:
        source = ast.unparse(statement)
        if ONLY_PARSED.search(source):
            return
        if folder := re.search(r"PostCorrectionConfig\('(.*?)'", source):
            shutil.rmtree(folder[1], ignore_errors=True)
        try:
            promised = ast.literal_eval(code.splitlines()[statement.end_lineno - 1].partition("  # ")[2])
        except (SyntaxError, ValueError):
            exec(source, names)
        else:
            assert eval(source, names) == promised, source


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_commands_and_examples_run(page, workspace, monkeypatch, capsys):
    text = page.read_text(encoding="utf-8")
    for program in ("voikko", "hunspell:is_IS") if page.name not in ONLY_PARSED_PAGES else ():
        if any(program in code for _, code in BLOCK.findall(text)):
            try:
                hf_ocrpost.load_lexicon(program)
            except hf_ocrpost.InputError as error:
                pytest.skip(str(error))
    names = {}
    for kind, code in BLOCK.findall(text):
        if kind == "python":
            run_python(code, names)
            continue
        lines = code.replace("\\\n", " ").splitlines()
        for line in lines[:1] if kind == "console" else lines:
            run_shell(line, page.name not in ONLY_PARSED_PAGES and not ONLY_PARSED.search(line), monkeypatch, capsys)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], target


def test_every_public_name_command_and_page_is_listed():
    reference, commands, readme = (
        (ROOT / name).read_text("utf-8") for name in ("docs/python.md", "docs/commands.md", "README.md")
    )

    assert [name for name in hf_ocrpost.__all__ if f"`{name}`" not in reference] == []
    assert [name for name in cli.COMMANDS if f"`hf-ocrpost {name}`" not in commands] == []
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
