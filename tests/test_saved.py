"""Each release's models give the answers that they gave, whatever their shape."""

import re

import numpy as np
import pandas as pd
import pytest
from matrices import assert_same, in_order
from releases import SAVED, SHAPES, Matrix, answer, in_zone, offered, opened

from cmc_spark import InputError

MODELS = [
    (version, name)
    for version in range(1, 5)
    for name, shape in SHAPES.items()
    if shape.since <= version
]
BOUNDS = ["lower", "upper"]


def improved_columns(version, operation):
    """Return the columns that a later release works out better from the same model."""
    if operation == "audit" and version < 3:
        return ["prediction", *BOUNDS]  # the sample now corrects the predictions
    return BOUNDS if operation == "totals" else []


@pytest.fixture(scope="module", params=MODELS, ids=lambda one: f"format-{one[0]}-{one[1]}")
def released(request, spark):
    version, name = request.param
    folder = SAVED / f"format-{version}" / name
    with in_zone(spark):
        yield version, folder, opened(folder), Matrix(spark, name)


def answered(folder):
    operations = sorted(file.stem for file in (folder / "answers").iterdir())
    assert "transform" in operations
    return operations


def assert_as_released(found, version, folder, operation):
    expected = pd.read_parquet(folder / "answers" / f"{operation}.parquet")
    improved = [name for name in improved_columns(version, operation) if name in expected]
    assert list(expected.columns) == [name for name in found.columns if name in expected]
    kept = expected.columns.drop(improved)
    assert_same(found[kept], expected[kept], 1e-6)
    found, expected = in_order(found), in_order(expected)
    for name in improved:
        assert np.isfinite(found[name]).sum() >= np.isfinite(expected[name]).sum()


def test_every_operation_of_its_release_gives_what_it_gave(released):
    version, folder, model, matrix = released
    failures = []
    for operation in answered(folder):
        try:
            assert_as_released(answer(model, matrix, operation), version, folder, operation)
        except Exception as error:
            failures.append(f"{operation}: {error!r:.600}")
    assert not failures, "\n".join(failures)


def test_later_operations_work_or_ask_for_a_refit(released):
    _, folder, model, matrix = released
    for operation in sorted(set(offered(4, folder.name)) - set(answered(folder))):
        try:
            found = answer(model, matrix, operation)
        except InputError as refusal:
            assert re.search("A refit gives it|or fit again", str(refusal)), operation
        else:
            assert len(found) or operation == "picks"
            assert "prediction" not in found or found["prediction"].notna().all()


def test_saving_it_again_changes_no_answer(released, tmp_path):
    version, folder, model, matrix = released
    model.save(str(tmp_path / "model"))
    again = opened(tmp_path)
    for operation in {"transform", "new_users"} & set(answered(folder)):
        assert_as_released(answer(again, matrix, operation), version, folder, operation)
