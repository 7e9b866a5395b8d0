import pytest

from hf_ocrpost.data.pairs import load_pairs
from hf_ocrpost.noise.confusions import ConfusionTable


@pytest.fixture(scope="session")
def icelandic_pairs(shared_data):
    return load_pairs(shared_data / "icelandic" / "train")


@pytest.fixture(scope="session")
def icelandic_table(icelandic_pairs):
    return ConfusionTable.from_pairs(icelandic_pairs)


@pytest.fixture(scope="session")
def authors_table(shared_data):
    return ConfusionTable.load(shared_data / "icelandic" / "published" / "all_replacements.tsv")


@pytest.fixture(scope="session")
def statutes(shared_data):
    path = shared_data / "icelandic" / "clean" / "statutes-from-1950.txt"
    return [line for line in path.read_text(encoding="utf-8").splitlines() if line.strip()][:2000]
