import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from PIL import Image

from hf_ocrpost import JobOptions
from hf_ocrpost.review.collection import open_collection
from hf_ocrpost.review.session import ReviewSession

DEMO = Path(__file__).parents[2] / "recipes/demo/test/ocr"
MARKUP = '<img src=x onerror="document.title=1"> </p><script>document.title=1</script>'
GARBLED = "hann kom heim um mozwzninn með pósti"


def to_alto(lines, image="scan.png"):
    """Words are 100 wide and 30 high, and lines are 50 apart."""
    rows = (
        f'<TextLine ID="l{y}" HPOS="0" VPOS="{50 * y}" WIDTH="1000" HEIGHT="30">'
        + "<SP/>".join(
            f'<String ID="w{y}_{x}" HPOS="{110 * x}" VPOS="{50 * y}" WIDTH="100" HEIGHT="30" CONTENT="{word}"/>'
            for x, word in enumerate(line.split())
        )
        + "</TextLine>"
        for y, line in enumerate(lines)
    )
    return (
        f"<alto><Description><sourceImageInformation><fileName>{image}</fileName></sourceImageInformation>"
        f'</Description><Layout><Page WIDTH="1000" HEIGHT="200">{"".join(rows)}</Page></Layout></alto>'
    )


@pytest.fixture(scope="session")
def _analysed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    pages = folder / "pages"
    pages.mkdir()
    (pages / "1.xml").write_text(to_alto(["og pað var gott veður í gær", GARBLED, "Já"]), "utf-8")
    Image.new("L", (2000, 400), 200).save(pages / "scan.png")
    (pages / "2.txt").write_bytes(f"{GARBLED}\r\n{MARKUP}\r\n\r\n{GARBLED}\r\n\fog pað var gott veður\r\n".encode())
    shutil.copy(DEMO / "page-14.txt", pages / "3.txt")
    with open_collection([pages], folder / "out", "icelandic", JobOptions()):
        return folder


@pytest.fixture
def folder(_analysed, tmp_path, monkeypatch):
    """The current folder, with `pages` and the `out` of a review in which nothing is decided yet."""
    shutil.copytree(_analysed, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def reviewing(folder):
    @contextmanager
    def review(**options):
        with open_collection([Path("pages")], Path("out"), "icelandic", JobOptions()) as collection:
            yield (session := ReviewSession(collection, **options))
            assert session.write_outputs()

    return review


@pytest.fixture
def find_place():
    def find(session, ocr, file):
        place = session.next_place("finder")
        for _ in range(session.progress()["places"]):
            if (place["ocr"], place["file"]) == (ocr, file):
                return place
            place = session.next_place("finder", skip=True)
        pytest.fail(f"{ocr} is not a doubtful place of {file}")

    return find


@pytest.fixture
def start(folder):
    """Runs the command as a process, and gives that with the page's address."""
    with ExitStack() as stack:

        def start(*arguments):
            arguments = arguments or ("pages", "--model", "icelandic", "-o", "out")
            command = [sys.executable, "-m", "hf_ocrpost", "review", "--no-browser", *map(str, arguments)]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            process = stack.enter_context(subprocess.Popen(command, text=True, **pipes))
            stack.callback(process.kill)
            address = process.stdout.readline().strip()
            assert address, process.stderr.read()
            return process, address

        yield start
