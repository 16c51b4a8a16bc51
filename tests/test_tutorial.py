import re
from pathlib import Path

import numpy as np


def test_the_tutorial_runs(spark, data, tmp_path):
    page = (Path(__file__).parent.parent / "docs" / "tutorial.md").read_text()
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.S))
    code = code.replace('"ratings.csv"', repr(str(data / "movielens-small" / "ratings.csv")))
    exec(code.replace('"model"', repr(str(tmp_path / "model"))), names := {})
    record = names["loaded"].summary["record"]
    assert names["loaded"].summary["data"]["ratings"] == 100_004 and len(record) > 8
    assert 0.87 < np.mean([line["coverage"] for line in record]) < 0.93
