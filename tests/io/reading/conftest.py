import pytest

from cmc_spark.errors import IS_COMMAND_LINE


@pytest.fixture(autouse=True)
def on_the_command_line():
    """Only commands read files, so these messages name flags."""
    token = IS_COMMAND_LINE.set(True)
    yield
    IS_COMMAND_LINE.reset(token)
