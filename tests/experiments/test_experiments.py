import numpy as np
import pandas as pd
import pytest

from cmc_spark import InputError
from cmc_spark.experiments.methods import Fit, paper_settings
from cmc_spark.experiments.sales import read_matrix, read_rossmann
from cmc_spark.experiments.trials import Trial, run_trial
from cmc_spark.experiments.worlds import masked_sales, simulated
from cmc_spark.io.files import LocalLocation


def test_the_baseline_fails_where_the_conformal_method_holds():
    rows = run_trial(Trial("homogeneous", "sparse", 20, 0, 0), None)
    coverage = {row["method"]: row["coverage"] for row in rows}
    assert 0.55 < coverage["als"] < 0.65
    assert 0.885 < coverage["cmc-als"] < 0.915 and 0.885 < coverage["cmc-cvx"] < 0.915


def test_reweighting_by_a_fits_own_odds_changes_nothing_and_true_odds_close_the_gap():
    world = simulated("k5_adversarial_as_uniform", np.random.default_rng(0), 150)
    fit = Fit.of(world, paper_settings("als", 8, 0))
    assert fit.reweighted(fit.odds).figures() == pytest.approx(fit.figures())
    assert fit.gap() > 0.05 and fit.with_true_odds().gap() == 0


def test_rossmann_becomes_stores_by_workdays_in_thousands(tmp_path):
    days = pd.date_range("2013-01-07", periods=28)
    rows = [
        (store, day.date(), 0 if day.day_of_week == 6 else 1_000 * store)
        for store in range(1, 31)
        for day in days
    ]
    pd.DataFrame(rows[1:], columns=["Store", "Date", "Sales"]).to_csv(tmp_path / "train.csv")
    sales = read_rossmann(LocalLocation(tmp_path / "train.csv"))
    assert sales.values.shape == (30, 24) and sales.is_weekend.sum() == 4
    assert (sales.values[0, 0], sales.values[4, 0]) == (0, 5)
    probability = masked_sales("sales_weekends", sales, np.random.default_rng(0)).probability
    assert (probability[:, sales.is_weekend] == 0.8 / 3).all() and probability.max() == 0.8


def test_an_incomplete_matrix_is_refused(tmp_path):
    pd.DataFrame(np.where(np.eye(30), np.nan, 1)).to_csv(tmp_path / "matrix.csv")
    with pytest.raises(InputError, match="30 cells that are not numbers"):
        read_matrix(LocalLocation(tmp_path / "matrix.csv"))
