import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import poisson

from cmc_spark.conformal.forecast import Interval
from cmc_spark.conformal.predictor import tighten
from cmc_spark.conformal.scores import Categorical, Poisson
from cmc_spark.local.saving.version_1 import SkewedAbsolute
from cmc_spark.options.settings import Settings

ONE = np.array(1.0)


@given(st.floats(-0.5, 0.5), st.floats(0.1, 5), st.floats(0, 4))
def test_absolute_bounds_have_the_threshold_as_their_score(skew, scale, threshold):
    score, estimate = SkewedAbsolute(skew), np.array([2.0])
    for bound in vars(score.region(estimate, np.array(scale), np.array(threshold))).values():
        np.testing.assert_allclose(score.of(estimate, np.array(scale), bound), threshold, atol=1e-9)


@given(st.floats(0.06, 300), st.floats(0.3, 12))
def test_poisson_interval_equals_enumeration(rate, threshold):
    region = Poisson(0.05).region(np.array([rate]), ONE, np.array(threshold))
    counts = np.arange(1_000)
    inside = counts[(-poisson.logpmf(counts, rate) <= threshold) | (counts == int(rate))]
    assert (region.lower[0], region.upper[0]) == (inside[0], inside[-1])


def test_label_sets_hold_the_likely_labels_and_are_never_empty():
    estimate = np.array([[0.6, 0.3, 0.1], [0.2, 0.35, 0.45]])
    sets = Categorical(["a", "b", "c"]).region(estimate, ONE, -np.log([0.25, 0.9])).labels
    assert sets.tolist() == [[True, True, False], [False, False, True]]


@given(st.floats(-2, 7), st.floats(0, 5))
def test_tightening_keeps_exactly_the_possible_values(lower, length):
    lower, upper, possible = round(lower, 2), round(lower + length, 2), np.arange(1, 11) / 2
    settings = Settings(rating_range=(0.5, 5), rating_step=0.5)
    tight = tighten(Interval(np.array(lower), np.array(upper)), settings)
    inside = possible[(lower <= possible) & (possible <= upper)]
    if len(inside):
        assert (tight.lower, tight.upper) == (inside[0], inside[-1])
    else:
        assert tight.lower == tight.upper and tight.lower in possible
