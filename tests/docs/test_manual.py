"""The manual's examples are run, page by page and in order, and any output that it shows is compared with the real one.

Each training is cut to a few steps, the Hub and a model's server are on loopback, and the Icelandic download is a tiny
folder. In shown output, `...` stands for any text. A `console` block shows standard output, or else standard error. In
Python, a comment after an expression is its value.
"""

import ast
import io
import re
import runpy
import shlex
import shutil
import sys
import tomllib
from contextlib import chdir
from dataclasses import fields
from pathlib import Path

import pytest
from transformers import Seq2SeqTrainingArguments

import hf_ocrpost
from hf_ocrpost import cli
from hf_ocrpost.baselines.error_generator import injector as error_generator
from hf_ocrpost.training.config import fill_defaults

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "recipes").rglob("README.md"))]
CARDS = sorted((ROOT / "hf_ocrpost/models/pretrained").glob("*/README.md"))
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)

# All that is not run as it is written. A command that is neither run nor listed here fails its page.
# The options of these pages' commands are parsed, but running them takes hours and the real data sets.
ONLY_PARSED_PAGES = {"docs/results.md"}
# Of these commands, only the existence of the scripts and configurations is checked.
NOT_RUN = {
    r"make (demo|test|test-quick)$": "tests/recipes runs the demo",
    r"(pip|apt-get) install ": "they install",
    r"hf auth login$": "it asks for a token",
    r"tesseract ": "its output is among the named files; in a pipe, a line of OCR stands in",
    r"python recipes/ray_correct\.py ": "tests/integrations runs it",
    r"python recipes/tagger_open_data\.py ": "tests/recipes runs it",
    r"(ocrd|ocrd-hf-ocrpost|ocrmypdf) ": "tests/integrations runs these programs",
    r"hf-ocrpost review ": "it waits for a person; tests/review runs it",
    r"sbatch ": "it needs Slurm",
    r"(OMP_NUM_THREADS=1 )?python benchmarks/": "they take minutes or hours",
}
# What `accelerate launch` starts is run in this process. With these options, which need GPUs, it is only parsed.
ONLY_PARSED_LAUNCH = "--config_file"
# Blocks that are neither commands nor output: a tree of folders, the shape of a JSON file, a script for Slurm.
ILLUSTRATIONS = {"", "text", "json", "slurm"}
OTHER_PROGRAMS_FLAGS = {"--cpu", "--redo-ocr"}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks_of(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def assert_shows(shown, real):
    pattern = ".*".join(map(re.escape, shown.strip().split("...")))
    assert re.fullmatch(pattern, real.strip(), re.DOTALL), f"The manual shows:\n{shown}\nThe real output is:\n{real}"


class Reader:
    """Types in the examples of one page."""

    def __init__(self, monkeypatch, capsys, *, only_parses=False):
        self._monkeypatch, self._capsys, self._only_parses, self._names = monkeypatch, capsys, only_parses, {}

    def follow(self, kind, code):
        if kind == "python":
            self._python(code)
        elif kind == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                status, _, messages = self._shell(line)
                assert status == 0, (line, messages)
        elif kind == "console":
            assert code.startswith("$ "), code
            for line, _, shown in (part.partition("\n") for part in re.split(r"^\$ ", code, flags=re.MULTILINE)[1:]):
                status, output, messages = self._shell(line)
                assert_shows(shown, output or messages)
                is_refusal = shown.rstrip().endswith("; leave it out")
                assert status == (2 if is_refusal else 0), (line, messages)
        else:
            assert kind in ILLUSTRATIONS, kind

    def _python(self, code):
        for statement in ast.parse(code).body:
            source = ast.unparse(statement)
            if folder := re.search(r"PostCorrectionConfig\('(.*?)'", source):
                shutil.rmtree(folder[1], ignore_errors=True)
            shown = code.splitlines()[statement.end_lineno - 1].partition("  # ")[2]
            if not (shown and isinstance(statement, ast.Expr)):
                exec(source, self._names)
            elif "..." in shown:
                assert_shows(shown, repr(eval(source, self._names)))
            else:
                assert eval(source, self._names) == ast.literal_eval(shown), f"The manual shows {shown} for {source}"

    def _shell(self, line):
        """The exit status, the standard output and the standard error."""
        feeder, _, command = line.rpartition(" | ")
        words = shlex.split(command, comments=True)
        for word in words:
            assert not re.fullmatch(r"(recipes|benchmarks)/.*\.(py|sh|yaml|slurm)", word) or (ROOT / word).exists()
        if any(re.match(pattern, " ".join(words)) for pattern in NOT_RUN):
            return 0, "", ""
        typed = shlex.split(feeder)[1] if feeder.startswith("echo ") else "pessi rnaður"
        self._capsys.readouterr()
        with self._monkeypatch.context() as patch:
            patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(f"{typed}\n".encode())))
            status = self._dispatch(words, patch, self._only_parses or ONLY_PARSED_LAUNCH in words)
        return status, *self._capsys.readouterr()

    def _dispatch(self, words, patch, only_parses):
        match words:
            case ["hf-ocrpost", *arguments]:
                return _run_command(arguments, patch, only_parses)
            case ["accelerate", "launch", *rest] if "-m" in rest:
                return _run_command(rest[rest.index("hf_ocrpost") + 1 :], patch, only_parses)
            case ["python", *rest] | ["accelerate", "launch", *rest]:
                start = next(index for index, word in enumerate(rest) if re.fullmatch(r"recipes/\w+\.py", word))
                return _run_recipe(rest[start:], patch, only_parses)
            case ["head", "-n", count, path]:
                print(*Path(path).read_text(encoding="utf-8").splitlines()[: int(count)], sep="\n")
                return 0
        pytest.fail(f"{shlex.join(words)} is neither run nor listed in NOT_RUN")


def _run_command(words, patch, only_parses):
    if only_parses:
        patch.setattr(cli.COMMANDS[words[0]], "run", lambda _: 0)
        return cli.main(words)
    if words[0] in ("train", "combine"):
        shutil.rmtree(words[words.index("-o") + 1], ignore_errors=True)
    return cli.main([str(each) for word in words for each in (sorted(Path().glob(word)) if "*" in word else [word])])


def _run_recipe(words, patch, only_parses):
    patch.setattr(sys, "argv", words)
    if only_parses:
        run_recipe = hf_ocrpost.run_recipe
        patch.setattr(hf_ocrpost, "run_recipe", lambda _, *given, **named: run_recipe(lambda *_: 0, *given, **named))
    with pytest.raises(SystemExit) as exit:
        runpy.run_path(str(ROOT / words[0]), run_name="__main__")
    return exit.value.code


@pytest.fixture
def workspace(named_files, hub, tmp_path, monkeypatch, steady_messages):
    def briefly(args, *others):
        args.max_steps, args.minutes, args.per_device_train_batch_size, args.eval_strategy = 3, None, 4, "no"
        args.load_best_model_at_end, args.warmup_steps = False, 0
        return fill_defaults(args, *others)

    for module in ("training.trainer", "recognition.trainer"):
        monkeypatch.setattr(f"hf_ocrpost.{module}.fill_defaults", briefly)
    monkeypatch.setitem(error_generator._SIZES, "cpu", error_generator._SIZES["cpu"]._replace(steps=3))
    monkeypatch.setattr(hf_ocrpost, "download_icelandic", lambda: Path("download"))
    with chdir(shutil.copytree(named_files, tmp_path / "work")):
        yield


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=name_of)
def test_examples_run_and_print_what_is_shown(page, workspace, loopback, server, monkeypatch, capsys, request):
    only_parses = name_of(page) in ONLY_PARSED_PAGES
    for speller in () if only_parses else ("voikko", "hunspell:is_IS"):
        if any(speller in code for _, code in blocks_of(page)):
            try:
                hf_ocrpost.load_lexicon(speller)
            except hf_ocrpost.InputError as error:
                pytest.skip(str(error))
    if not only_parses and any(re.search("--print |PrintInjector", code) for _, code in blocks_of(page)):
        request.getfixturevalue("tesseract")
    reader = Reader(monkeypatch, capsys, only_parses=only_parses)

    for kind, code in blocks_of(page):
        reader.follow(kind, code.replace("user/", f"{loopback.USER}/").replace("http://localhost:8000/v1", server.url))


@pytest.mark.parametrize(
    ("kind", "code", "message"),
    [
        ("python", "1 + 1  # 3", "The manual shows"),
        ("python", "[1, 2]  # [2, ...]", "The manual shows"),
        ("console", "$ head -n 1 names.txt\nLinden\n", "The manual shows"),
        ("sh", "hf-ocrpost confusions nowhere/", "nowhere"),
        ("sh", "python recipes/rules.py --pairs nowhere/", "nowhere"),
        ("sh", "ls", "neither run nor listed"),
        ("bash", "hf-ocrpost confusions pairs/", "bash"),
    ],
)
def test_a_wrong_example_fails(kind, code, message, named_files, monkeypatch, capsys):
    monkeypatch.chdir(named_files)

    with pytest.raises((AssertionError, pytest.fail.Exception), match=message):
        Reader(monkeypatch, capsys).follow(kind, code)


@pytest.mark.slow
@pytest.mark.parametrize("card", CARDS, ids=name_of)
def test_the_example_of_a_packaged_card_prints_what_is_shown(card, capsys):
    [code] = [code for kind, code in blocks_of(card) if kind == "python"]

    exec(code, {})

    assert ast.literal_eval(capsys.readouterr().out) == ast.literal_eval(code.rpartition("\n# ")[2])


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=name_of)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", BLOCK.sub("", path.read_text(encoding="utf-8")), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], target


def test_every_page_and_public_name_is_listed():
    readme, reference = ((ROOT / name).read_text("utf-8") for name in ("README.md", "docs/python.md"))
    options = {
        each.name for each in (*fields(hf_ocrpost.PostCorrectionConfig), *fields(hf_ocrpost.JobOptions)) if each.init
    }
    own_options = options - {each.name for each in fields(Seq2SeqTrainingArguments)}

    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"docs/{page.name}" not in readme] == []
    assert [name for name in (*hf_ocrpost.__all__, *own_options) if f"`{name}`" not in reference] == []


def test_every_command_and_extra_is_listed():
    commands, reference = ((ROOT / "docs" / name).read_text("utf-8") for name in ("commands.md", "python.md"))
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    first_cells = re.findall(r"^\| (.*?) \|", reference.partition("## Extras")[2], re.MULTILINE)

    assert set(re.findall(r"\[`hf-ocrpost (\w+)`", commands)) == set(cli.COMMANDS)
    assert set(re.findall(r"`(\w+)`", " ".join(first_cells))) == set(extras)


def test_one_table_lists_the_packaged_models_and_the_readme_names_their_languages():
    names = [card.parent.name for card in CARDS]
    links = [
        (name_of(page), name)
        for page in PAGES
        for name in re.findall(r"pretrained/(\w+)/README\.md\)", page.read_text("utf-8"))
    ]
    [sentence] = re.findall(r"comes\s+with\s+models\s+for[^.]*", (ROOT / "README.md").read_text("utf-8"))

    assert sorted(links) == [("docs/correcting.md", name) for name in names]
    assert [name for name in names if name.title() not in sentence] == []


def test_every_flag_that_the_prose_names_exists(capsys):
    flag = r"(?<![\w-])--[a-z][\w-]*"
    for name in cli.COMMANDS:
        assert cli.main([name, "--help"]) == 0
    paths = [*ROOT.glob("recipes/*.py"), *ROOT.glob("benchmarks/*.py")]
    paths += [ROOT / "hf_ocrpost" / name for name in ("integrations/ocrmypdf.py", "training/recipe.py")]
    scripts = "".join(path.read_text("utf-8") for path in paths)
    options = re.findall(r"^    (\w+): ", scripts, re.MULTILINE)
    options += [each.name for each in fields(hf_ocrpost.PostCorrectionConfig)]
    known = {*re.findall(flag, capsys.readouterr().out + scripts), *(f"--{name}" for name in options)}

    named = {each for page in PAGES for each in re.findall(flag, BLOCK.sub("", page.read_text("utf-8")))}

    assert named - known - OTHER_PROGRAMS_FLAGS == set()
