"""The processor, under OCR-D's own commands. Every file is local, so they download nothing."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from mets_samples import OCR_PAGES, TRUE_PAGES, write_workspace

from hf_ocrpost import InputError, __version__
from hf_ocrpost.documents.registry import read_document
from hf_ocrpost.integrations.ocrd import EXECUTABLE, main

ocrd = pytest.importorskip("ocrd", reason="needs the extra 'ocrd'")

ROOT = Path(__file__).parents[2]
TOOL = ROOT / "hf_ocrpost/integrations/ocrd/ocrd-tool.json"
FINNISH = ["tämä mies tuli eilen kotiin ja sää oli kaunis"]


@pytest.fixture
def run(tmp_path):
    """The command is made from the entry point, as installing would make it."""
    module, _, function = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"][
        EXECUTABLE
    ].partition(":")
    script = tmp_path / "bin" / EXECUTABLE
    script.parent.mkdir()
    script.write_text(f"#!{sys.executable}\nfrom {module} import {function}\nraise SystemExit({function}())\n")
    script.chmod(0o755)
    path = os.pathsep.join([str(script.parent), str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = {"PATH": path, "PYTHONPATH": str(ROOT), "HOME": str(tmp_path), "OCRD_DOWNLOAD_INPUT": "false"}

    def run_command(*words):
        done = subprocess.run(words, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run_command


def read_group(mets, group):
    files = ocrd.Resolver().workspace_from_url(str(mets)).mets.find_files(fileGrp=group)
    return {file.pageId: read_document(mets.parent / file.local_filename).splitlines() for file in files}


def process(mets, page_id=None, **parameters):
    from hf_ocrpost.integrations.ocrd.processor import PostCorrectionProcessor

    groups = {"input_file_grp": "OCR", "output_file_grp": "COR"}
    workspace = ocrd.Resolver().workspace_from_url(str(mets))
    ocrd.run_processor(PostCorrectionProcessor, workspace=workspace, parameter=parameters, page_id=page_id, **groups)
    return read_group(mets, "COR")


@pytest.mark.slow
def test_the_tool_description_is_valid_and_has_this_version(run):
    assert run("ocrd", "ocrd-tool", TOOL, "validate").strip() == '<report valid="true">\n</report>'
    assert json.loads(TOOL.read_text())["version"] == __version__


@pytest.mark.slow
def test_a_workflow_corrects_each_page_by_its_language_and_leaves_a_valid_workspace(run, cli, tmp_path):
    mets = write_workspace(tmp_path / "ws", {"OCR": [*OCR_PAGES, FINNISH, []]})
    # Our own group must be one that OCR-D can read, and its validator checks that too.
    assert cli("correct", mets, "-O", "OURS").status == 0

    run("ocrd", "process", "-m", mets, "hf-ocrpost -I OCR -O COR")

    expected = {f"PHYS_{number}": lines for number, lines in enumerate([*TRUE_PAGES, FINNISH, []], 1)}
    assert read_group(mets, "COR") == read_group(mets, "OURS") == expected
    page = (mets.parent / "COR/COR_0001.xml").read_text(encoding="utf-8")
    assert 'pcGtsId="COR_0001"' in page and 'type="model"' in page and "icelandic" in page
    assert "recognition/post-correction" in mets.read_text(encoding="utf-8")
    # These need the scans and a catalogue record, which the sample lacks.
    skips = [f"--skip={name}" for name in ("mets_unique_identifier", "imagefilename", "dimension", "pixel_density")]
    report = run("ocrd", "workspace", "-d", mets.parent, "validate", "--page-strictness=strict", *skips)
    assert '<report valid="true">' in report


def test_parameters_take_effect_and_paths_are_the_callers(tmp_path, monkeypatch, put):
    monkeypatch.chdir(tmp_path)
    mets = write_workspace(tmp_path / "ws", {"OCR": OCR_PAGES})
    unsure = shutil.copytree(mets.parent, tmp_path / "unsure") / mets.name
    put("names.txt", "pessi\n")

    assert process(mets, "PHYS_1", keep="names.txt") == {"PHYS_1": ["pessi maður kom heim í gær", TRUE_PAGES[0][1]]}
    assert list(process(unsure, model="icelandic", threshold=1).values()) == OCR_PAGES


@pytest.mark.parametrize(
    ("parameters", "message"),
    [({"model": "./no-model"}, "no-model"), ({"factors": {"period": "1850"}}, "^-P factors is .* with -P model$")],
)
def test_a_mistake_is_refused_before_any_page(tmp_path, parameters, message):
    mets = write_workspace(tmp_path, {"OCR": OCR_PAGES})

    with pytest.raises(InputError, match=message):
        process(mets, **parameters)

    assert not (tmp_path / "COR").exists()


def test_without_the_extra_the_command_says_how_to_install_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ocrd", None)

    assert main() == 2 and 'pip install ".[ocrd]"' in capsys.readouterr().err
