import re
from pathlib import Path


def test_the_tutorial_runs(spark, data, tmp_path):
    page = (Path(__file__).parent.parent / "docs" / "tutorial.md").read_text()
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.S))
    code = code.replace('"ratings.csv"', repr(str(data / "movielens-small" / "ratings.csv")))
    exec(code.replace('"model"', repr(str(tmp_path / "model"))), names := {})
    errors = names["loaded"].summary["held_out_rmse"]
    assert errors["model"] < errors["biases"] < errors["mean"]
    assert 0.8 < names["figures"]["coverage"] < 0.97
