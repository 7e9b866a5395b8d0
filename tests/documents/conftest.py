import io
import zipfile

import pytest


@pytest.fixture
def zipped():
    def pack(files, method=zipfile.ZIP_DEFLATED):
        with zipfile.ZipFile(saved := io.BytesIO(), "w", method) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
        return saved.getvalue()

    return pack
