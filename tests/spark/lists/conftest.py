import pytest

from cmc_spark.spark.lists import recommending


@pytest.fixture(params=["on the driver", "in tasks"])
def route(request, monkeypatch):
    """Makes a small model's lists where they would be made, and as a large model's are."""
    if request.param == "in tasks":
        monkeypatch.setattr(recommending, "MAX_LOCAL_CELLS", 0)
