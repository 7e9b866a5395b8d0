import pytest

from hf_ocrpost import InputError, load_lexicon


@pytest.fixture
def installed():
    def load(name, **options):
        try:
            return load_lexicon(name, **options)
        except InputError as error:
            pytest.skip(str(error))

    return load
