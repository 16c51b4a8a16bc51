import math
import re
from dataclasses import replace

import numpy as np
import pytest
from matrices import fit_masked, low_rank
from scipy.special import expit

from cmc_spark.diagnostics.summary import summarise

BRIEF = {"rank": 1, "max_iter": 2, "scale": "constant"}


def summary_of(probability, shape=(300, 200), seed=0, known=None, values=np.asarray, **options):
    rng = np.random.default_rng(seed)
    matrix, mask = values(low_rank(rng, shape)), rng.random(shape) < probability
    model, _ = fit_masked(matrix, mask, known, **BRIEF | options)
    return summarise(model.predictor, model.evidence, model.settings)


def warnings_of(*arguments, **options):
    return {one["code"]: one["message"] for one in summary_of(*arguments, **options)["warnings"]}


@pytest.mark.parametrize("shape", [(5_000, 4), (2_000, 12), (12, 2_000), (300, 200)], ids=str)
@pytest.mark.parametrize("probability", [0.1, 0.4, 0.9])
def test_no_misfit_on_uniform_sampling(shape, probability):
    for seed in range(3):
        assert "propensity-misfit" not in warnings_of(probability, shape, seed)


def test_no_misfit_where_the_logistic_model_is_right():
    rng = np.random.default_rng(1)
    probability = expit(-5 + rng.normal(size=(2_000, 1)) + 1.5 * rng.normal(size=800))
    assert "propensity-misfit" not in warnings_of(probability, probability.shape)


def test_misfit_where_only_heavy_users_rate_rare_items_and_its_advice():
    probability = np.full((600, 400), 0.3)
    probability[:300, :200] = 0.01
    assert "auditSample" in warnings_of(probability, probability.shape)["propensity-misfit"]
    probability[:300, :200] = 0.1
    summary = summary_of(probability, probability.shape)
    (message,) = (
        one["message"] for one in summary["warnings"] if one["code"] == "propensity-misfit"
    )
    ratios = [one["ratio"] for way in summary["propensity_check"].values() for one in way]
    advised = float(re.search(r"sensitivity=([\d.]+\d|\d)", message)[1])
    assert advised == math.ceil(10 * max(ratios) / min(ratios)) / 10
    assert "propensity-misfit" not in warnings_of(
        probability, probability.shape, sensitivity=advised
    )


def test_misfit_where_people_rate_what_the_model_expects_them_to_like():
    liked = low_rank(np.random.default_rng(0), (300, 200)) > 3
    assert "propensity-misfit" in warnings_of(np.where(liked, 0.6, 0.15), rank=3, max_iter=10)


def test_wrong_known_probabilities_misfit_but_a_common_factor_does_not():
    true = np.broadcast_to(np.linspace(0.05, 0.5, 200), (300, 200))
    doubled_odds = 1 / (1 + 2 * (1 - true) / true)
    for known, is_wrong in ((true, False), (doubled_odds, False), (true[:, ::-1], True)):
        assert (
            "propensity-misfit" in warnings_of(true, known=known, propensity="known")
        ) == is_wrong


@pytest.mark.parametrize(
    ("code", "probability", "options"),
    [
        ("no-guarantee", 0.4, {"method": "model-based"}),
        ("few-effective", 0.4, {"shape": (40, 30)}),
        ("unbounded", 0.4, {"confidence": 0.99999}),
        ("small-groups", 0.4, {"confidence": 0.9995, "group_by": "user-activity"}),
        ("many-cold", np.where(np.arange(200) < 100, 0.4, 0), {}),
        ("not-uniform", np.linspace(0.05, 0.6, 200), {"propensity": "uniform"}),
    ],
    ids=lambda one: one if isinstance(one, str) else "",
)
def test_each_warning_has_its_cause(code, probability, options):
    assert code in warnings_of(probability, **options)
    assert not warnings_of(0.4)


def test_an_unbounded_set_of_labels_says_what_it_omits():
    options = {"score": "categorical", "confidence": 0.99999, "values": np.round}
    assert "labels never seen" in warnings_of(0.4, **options)["unbounded"]


def test_the_estimated_coverage_is_measured_and_not_the_nominal_level():
    rng = np.random.default_rng(0)
    matrix, mask = low_rank(rng, (300, 200)), rng.random((300, 200)) < 0.4
    model, settings = fit_masked(matrix, mask)
    guarded = replace(settings, sensitivity=3.0)
    region = model.predictor.region(model.forecast_all(), 0.9, guarded)
    true = region.covers(matrix)[~mask].mean()
    estimate = summarise(model.predictor, model.evidence, guarded)["estimate"]
    assert true > 0.95 and estimate["coverage"] == pytest.approx(true, abs=0.01)
