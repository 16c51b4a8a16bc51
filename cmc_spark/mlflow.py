"""A saved model as an MLflow pyfunc that gives the bounds. It needs the `mlflow` extra."""

import os
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
from pyarrow import fs

from cmc_spark.errors import InputError
from cmc_spark.loaded import load
from cmc_spark.local.saving.reading import ArrowFolder


class _Pyfunc:
    def __init__(self, path: str) -> None:
        # MLflow's callers match answers to questions by their position, so no row may be dropped.
        self._model = load(path).setColdStartStrategy("nan")

    def get_raw_model(self) -> Any:
        return self._model

    def predict(self, model_input: pd.DataFrame, params: dict | None = None) -> pd.DataFrame:
        return self._model.setParams(**params or {}).transform(model_input)


def _load_pyfunc(path: str) -> _Pyfunc:
    return _Pyfunc(path)


def log_model(path: str | os.PathLike, name: str = "model", **options: Any) -> Any:
    """Log a saved model to the current MLflow run, with this package's code.

    Parameters
    ----------
    path : str or path
        What `cmc_spark.load` takes.
    name : str
        The model's name in the run.
    **options
        Further arguments of `mlflow.pyfunc.log_model`, such as `registered_model_name`.

    Examples
    --------
    >>> logged = log_model("models")  # doctest: +SKIP
    >>> mlflow.pyfunc.load_model(logged.model_uri).predict(pairs)  # doctest: +SKIP
    """
    try:
        from mlflow import pyfunc
    except ImportError:
        raise InputError("Logging a model needs MLflow. Install cmc-spark[mlflow].") from None
    load(path, users=[])  # what cannot be served is refused now
    saved = ArrowFolder.at(os.fspath(path)).model()
    needed = [
        f"{package}=={version(package)}" for package in ("numpy", "scipy", "pandas", "pyarrow")
    ]
    # The code travels with the model, so that serving it installs no Spark.
    defaults = {"pip_requirements": needed, "code_paths": [os.path.dirname(__file__)]}
    with TemporaryDirectory() as folder:
        os.mkdir(copy := os.path.join(folder, "model"))
        for file in saved.files.get_file_info(fs.FileSelector(saved.path, recursive=True)):
            if file.base_name.startswith("part-"):
                target = Path(copy, file.path.removeprefix(saved.path + "/"))
                target.parent.mkdir(exist_ok=True)
                fs.copy_files(file.path, str(target), source_filesystem=saved.files)
        return pyfunc.log_model(
            name=name, loader_module=__name__, data_path=copy, **defaults | options
        )
