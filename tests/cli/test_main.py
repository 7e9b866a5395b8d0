import signal
import subprocess
import sys
from pathlib import Path

import pytest

from hf_ocrpost.cli import COMMANDS
from hf_ocrpost.version import __version__

PROGRAM = [sys.executable, "-m", "hf_ocrpost"]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def test_help_lists_the_commands_without_loading_a_heavy_library():
    done = subprocess.run([sys.executable, "-X", "importtime", *PROGRAM[1:], "--help"], capture_output=True, text=True)

    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "hf_ocrpost.cli.correct" in imported
    assert not imported & {"torch", "transformers", "datasets", "numpy"}
    assert all(f"\n    {name}" in done.stdout for name in COMMANDS)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(cli, command):
    done = cli(command, "--help")

    assert done.status == 0 and done.stdout.startswith(f"usage: hf-ocrpost {command}".encode())


def test_prints_its_version(cli):
    assert cli("--version").stdout.decode() == f"hf-ocrpost {__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "see 'hf-ocrpost --help'"),
        ("fix", "invalid choice"),
        ("push", "the following arguments are required"),
        ("correct --model m --threshold 90", "from 0 to 1"),
        ("correct --model m --threshold nan", "from 0 to 1"),
        ("correct --model m --batch-size 0", "1 or more"),
        ("corrupt --table t --cer 3%", "0.03 for 3%"),
        ("evaluate gt --jsn", "--jsn; see 'hf-ocrpost evaluate --help'"),
        ("evaluate gt --model m --predictions p --detect", "one system at a time"),
        ("evaluate gt --threshold 0", "--threshold needs --model"),
        ("evaluate", "found neither"),
        ("evaluate --ocr a.txt", "found --ocr;"),
        ("confusions gt --truth b.txt", "found PAIRS and --truth"),
    ],
)
def test_a_mistake_in_the_arguments_gets_one_line(cli, arguments, message):
    assert message in cli(*arguments.split()).refusal


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_gets_one_line(table_file):
    with Path("/dev/full").open("wb") as full:
        done = subprocess.run(
            [*PROGRAM, "corrupt", "--table", table_file, "--cer", "0"],
            input=b"a\n",
            stdout=full,
            stderr=subprocess.PIPE,
        )

    assert done.returncode == 2
    assert done.stderr.count(b"\n") == 1 and b"No space left" in done.stderr


@pytest.mark.slow
def test_a_closed_pipe_is_quiet(put, table_file):
    clean = put("clean.txt", "þessi maður\n" * 100_000)
    with subprocess.Popen([*PROGRAM, "corrupt", clean, "--table", table_file, "--cer", "0"], **PIPES) as process:
        process.stdout.readline()
        process.stdout.close()

        assert (process.stderr.read(), process.wait()) == (b"", 141)


@pytest.mark.slow
def test_ctrl_c_is_quiet_and_leaves_the_old_output(put, table_file):
    old = put("out/noisy.txt", "from before")
    command = [*PROGRAM, "corrupt", "--table", table_file, "--cer", "0", "-o", old]
    # A test run in the background ignores SIGINT, and its children would too.
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **PIPES) as process:
        # More than a pipe holds, so this returns only once the command is well into its work.
        process.stdin.write(b"a line of text\n" * 100_000)
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        _, stderr = process.communicate()

    assert (stderr, process.returncode) == (b"", 130)
    assert {path.name: path.read_text() for path in old.parent.iterdir()} == {"noisy.txt": "from before"}


@pytest.mark.slow
def test_appending_to_the_input_through_the_shell_is_refused(put, table_file):
    clean = put("clean.txt", "þessi maður\n")
    with clean.open("rb") as stdin, clean.open("ab") as stdout:
        done = subprocess.run([*PROGRAM, "corrupt", "--table", table_file], stdin=stdin, stdout=stdout)

    assert (done.returncode, clean.read_text(encoding="utf-8")) == (2, "þessi maður\n")
