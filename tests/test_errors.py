import pytest

from cmc_spark.errors import in_callers_words
from cmc_spark.options.settings import Settings


@pytest.mark.parametrize(
    ("written", "in_python"),
    [
        ("Lower --train-fraction or give more.", "Lower trainFraction or give more."),
        ("Use --solver native.", "Use solver='native'."),
        ("Give --rating-range 0.5 5.", "Give ratingRange=[0.5, 5]."),
        (
            "The model's id '--rank 3' and --sensitivity 2.5",
            "The model's id '--rank 3' and sensitivity=2.5",
        ),
    ],
)
def test_python_callers_read_parameters_and_their_own_text(written, in_python):
    assert Settings() and in_callers_words(written) == in_python
