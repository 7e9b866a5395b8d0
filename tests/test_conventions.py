"""Rules that hold for the whole package: what is documented, what is private, and how words are spelled."""

import ast
import dataclasses
import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import hf_ocrpost
from hf_ocrpost.correction.options import CORRECTOR_OPTIONS

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "hf_ocrpost").rglob("*.py"))
NEED_AN_EXAMPLE = (
    "ConfusionTable Corrector Detector ErrorInjector PostCorrectionTrainer correct_files load_lexicon load_pairs "
    "compare_systems score split_pairs vote"
)
OF_OTHER_LIBRARIES = {
    "_asdict",
    "_fields",
    "_replace",
    "_n_gpu",
    "_reset_state",
    "_SubParsersAction",
    "_ActionsContainer",
}
OF_OTHER_LIBRARIES |= {
    "_data_layout",
    "_function_pass_manager",
    "_module_pass_manager",
    "_cache",
    "_rebuild",
    "_reduce",
}


def is_ours(member):
    return getattr(member, "__module__", "").startswith("hf_ocrpost")


def members_of(name):
    """The public object, and the methods and properties that it has from this package."""
    yield name, (public := getattr(hf_ocrpost, name))
    for attribute in dir(public) if inspect.isclass(public) else ():
        member = inspect.getattr_static(public, attribute)
        member = getattr(member, "fget", None) or getattr(member, "__func__", member)
        is_hook = any(hasattr(base, attribute) for base in public.__mro__ if not is_ours(base))
        # Overrides that only Trainer calls are not ours to document.
        is_for_users = not is_hook or attribute in ("train", "evaluate", "predict", "save_model", "push_to_hub")
        if inspect.isfunction(member) and is_ours(member) and is_for_users and not re.match("_(?!_call__)", attribute):
            yield f"{name}.{attribute}", member


def arguments_of(member):
    if member is hf_ocrpost.PostCorrectionConfig:
        return [each.name for each in dataclasses.fields(member) if each.init and not each.metadata.get("help")]
    if member is hf_ocrpost.InputError:
        return []
    return [name for name in inspect.signature(member).parameters if name not in ("self", "cls")]


@pytest.mark.parametrize("name", hf_ocrpost.__all__)
def test_public_definitions_document_each_argument_and_their_result(name):
    lacking = []
    for label, member in members_of(name):
        text = inspect.cleandoc(member.__doc__ or "")
        sections = re.findall(r"^(?:Args|Attributes):\n((?: {4}.*\n?)+)", text, re.MULTILINE)
        listed = re.findall(r"\w+", " ".join(re.findall(r"^ {4}([\w*, ]+):", "".join(sections), re.MULTILINE)))
        lacking += [f"{label}: {argument}" for argument in arguments_of(member) if argument not in listed]
        is_property = isinstance(
            inspect.getattr_static(getattr(hf_ocrpost, name), label.partition(".")[2], 0), property
        )
        has_result = inspect.isfunction(member) and not re.search("None$|NoReturn", _result_of(member))
        if not text or (has_result and not is_property and not re.search("^(Returns|Yields):", text, re.MULTILINE)):
            lacking.append(f"{label}: its result" if text else label)

    assert lacking == []


def _result_of(function):
    return str(function.__annotations__["return"]).replace("| None", "")


@pytest.mark.parametrize("name", hf_ocrpost.__all__)
def test_the_examples_in_docstrings_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE), []
    for label, member in members_of(name):
        runner.run(doctest.DocTestParser().get_doctest(member.__doc__ or "", {}, label, None, 0), out=report.append)

    assert not runner.failures, "".join(report)
    assert runner.tries or name not in NEED_AN_EXAMPLE.split()


def test_the_corrector_takes_exactly_the_listed_options():
    for function, own in (
        (hf_ocrpost.Corrector, "model tokenizer"),
        (hf_ocrpost.Corrector.from_pretrained, "name device endpoint answers revision hub"),
    ):
        assert set(inspect.signature(function).parameters) == {*CORRECTOR_OPTIONS, *own.split()}


def test_no_module_reads_the_private_attributes_of_another():
    found = []
    for path in SOURCES:
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)]
        own = {
            node.attr for node in attributes if re.fullmatch(r"self|cls|super\(\)|torch\..*", ast.unparse(node.value))
        }
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | OF_OTHER_LIBRARIES
        found += [f"{path.name}: {ast.unparse(node)}" for node in attributes if node.attr not in own]
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
        found += [
            f"{path.name}: {each.name}" for node in imports for each in node.names if re.match("_[^_]", each.name)
        ]

    assert found == []


def test_spelling_is_british_with_ize():
    """As in the released names: `Recognizer`, `unlabelled`, `neighbours`. The released value "modernise" is kept."""
    other = re.compile(
        r"(?:recogn|normal|optim|token|initial|serial|summar|standard|quant|binar|minim|maxim|capital)is(?:e|ing|ation)"
        r"|modernis(?:ed|ing)|neighbor|behavior|labeled|labeling|analyz",
        re.IGNORECASE,
    )
    paths = [*SOURCES, ROOT / "README.md", *(ROOT / "docs").rglob("*.md"), *(ROOT / "recipes").glob("*.py")]

    assert [(path.name, word) for path in paths for word in other.findall(path.read_text("utf-8"))] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("test", "status"),
    [
        ("def test(): pytest.skip('needs a GPU')", 0),
        ("def test(): pytest.skip('needs Tesseract')", 1),
        ("pytest.importorskip('not_installed')", 2),
    ],
)
def test_continuous_integration_refuses_any_skip_but_for_a_gpu(tmp_path, test, status):
    (tmp_path / "test_one.py").write_text(f"import pytest\n{test}\n")
    variables = {"OCRPOST_REFUSE_SKIPS": "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTHONPATH": str(ROOT / "tests")}

    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "refuse_skips"], cwd=tmp_path, env=os.environ | variables
    )

    assert done.returncode == status and "OCRPOST_REFUSE_SKIPS=1 make test" in (ROOT / ".ci/run").read_text()


def test_the_architecture_page_names_every_package_and_no_missing_file():
    page, package = (ROOT / "docs/architecture.md").read_text("utf-8"), ROOT / "hf_ocrpost"
    paths = re.findall(r"`(\w+/[\w/.]+)`", page)

    assert [path.parent.name for path in package.glob("*/__init__.py") if f"| `{path.parent.name}` |" not in page] == []
    assert paths and [path for path in paths if not (package / path).exists() and not (ROOT / path).exists()] == []
