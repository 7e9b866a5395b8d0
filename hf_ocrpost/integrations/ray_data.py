"""Corrects tables on a Ray cluster. The callable itself needs nothing from Ray."""

import os
import secrets
import site
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow

from hf_ocrpost.correction.corrector import Corrector
from hf_ocrpost.correction.rows import choose_column
from hf_ocrpost.errors import InputError, missing_extra

# Despite its name, the first decides on every system whether Ray listens beyond loopback. Ray reads it on import.
_LOCAL_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}


class BatchCorrector:
    """A callable for Ray Data's `map_batches`, which makes one in each worker, so that the model is loaded there once.

    Each row is a text of its own, such as a page, and its result does not depend on the rest of its batch.

    Args:
        model: A model's name or Hub id, "auto", or a folder that every worker can read.
        column: The column to correct. By default `ocr`, or else `text`.
        output_column: The column to add. It must be new, or the same as `column`.
        options: As for `Corrector.from_pretrained`. A worker that Ray gives a GPU uses it.

    Example:
        >>> import pyarrow
        >>> from hf_ocrpost import BatchCorrector
        >>> BatchCorrector("icelandic")(pyarrow.table({"ocr": ["og pað var gott veður í gær"]})).to_pylist()
        [{'ocr': 'og pað var gott veður í gær', 'corrected': 'og það var gott veður í gær'}]
    """

    def __init__(
        self,
        model: str | os.PathLike[str],
        *,
        column: str | None = None,
        output_column: str = "corrected",
        **options: Any,
    ) -> None:
        self._corrector = Corrector.from_pretrained(model, **options)
        self._column, self._output_column = column, output_column

    def __call__(self, batch: Any) -> Any:
        """Corrects a batch.

        Args:
            batch: In any `batch_format`: a pyarrow table, a pandas data frame, or NumPy arrays by their names.

        Returns:
            The batch in the same format, with the output column.
        """
        is_arrow, output = isinstance(batch, pyarrow.Table), self._output_column
        names = batch.column_names if is_arrow else list(batch)
        column = check_columns(names, self._column, output)
        wanted = [name for name in (column, *self._corrector.factor_names) if name in names]
        cells = {name: (batch[name] if is_arrow else _to_arrow(batch[name])).to_pylist() for name in wanted}
        texts = pyarrow.array(self._corrector(cells, column=column)["corrected"], pyarrow.large_string())
        if is_arrow and output in names:
            return batch.set_column(names.index(output), output, texts)
        if is_arrow:
            return batch.append_column(output, texts)
        added = {output: texts.to_numpy(zero_copy_only=False)}
        return batch | added if isinstance(batch, dict) else batch.assign(**added)


def check_columns(names: list[str], column: str | None, output_column: str) -> str:
    """Returns the column to correct."""
    column = choose_column(names, column)
    if output_column in names and output_column != column:
        raise InputError(f"the table already has a column {output_column}; name another as the output column")
    return column


def _to_arrow(values: Any) -> Any:
    """pandas writes an empty cell as NaN."""
    return pyarrow.array(values, from_pandas=True)


@contextmanager
def connect(address: str | None, *, cpus: int | None = None) -> Iterator[Any]:
    """Yields `ray`, joined to the cluster at `address`. Without one, it starts a Ray that talks on loopback only."""
    if address is None:
        if "ray" in sys.modules and any(os.environ.get(name) != value for name, value in _LOCAL_ONLY.items()):
            raise InputError("Ray is imported already, and would listen on every interface; import it later")
        # Ray would otherwise leave its token in a home folder that the workers do not share.
        os.environ.update(_LOCAL_ONLY, RAY_AUTH_TOKEN=secrets.token_hex(32))
        # By default eight more processes start, only to read the files' footers.
        os.environ.setdefault("RAY_DATA_PARQUET_FOOTER_NUM_ACTORS", "1")
    try:
        ray = import_module("ray")
    except ModuleNotFoundError:
        raise missing_extra("ray", "ray") from None
    with TemporaryDirectory() as home:
        if address is None:
            _start_locally(ray, Path(home), cpus)
        else:
            ray.init(address)
        try:
            yield ray
        finally:
            ray.shutdown()


def _start_locally(ray: Any, home: Path, cpus: int | None) -> None:
    """Even with its reports off, Ray asks the clouds' metadata addresses where it is, unless this file is at home."""
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n", encoding="utf-8")
    own_home, os.environ["HOME"] = str(Path.home()), str(home)
    try:
        # Packages that were installed for this user alone are found through the home folder too.
        os.environ.setdefault("PYTHONUSERBASE", site.getuserbase())
        ray.init("local", num_cpus=cpus, include_dashboard=False, runtime_env={"env_vars": {"HOME": own_home}})
    finally:
        os.environ["HOME"] = own_home
