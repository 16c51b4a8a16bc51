from dataclasses import replace

import make_case
import numpy as np
import pytest
from matrices import low_rank, training_blocks

from cmc_spark.local.fitting import fit_local
from cmc_spark.matrix.validation import ValidationSet
from cmc_spark.options.settings import Settings
from cmc_spark.solvers import solve
from cmc_spark.solvers.bayes import fit, start, warm_start


def pairs(counts):
    return (counts * (counts - 1.0)).sum()


@pytest.mark.parametrize("spread, is_ample", [(1.5, True), (0.1, False)])
def test_the_busiest_part_is_small_and_knows_its_share_of_the_evidence(spread, is_ample):
    rng = np.random.default_rng(0)
    rates = np.outer(*(rng.lognormal(0, spread, size) for size in (4_000, 2_000)))
    mask = rng.random(rates.shape) < 0.003 * rates / rates.mean()
    # Each value names its cell.
    blocks, stats, _ = training_blocks(np.arange(mask.size, dtype=float).reshape(mask.shape), mask)
    part = warm_start.busiest_part(blocks, stats, True, 0)
    user, item = np.divmod(part.block.value.astype(int), mask.shape[1])
    assert np.array_equal(part.keys[part.block.column], item)
    assert len(user) < 1.2 * warm_start.LARGEST_SHARE * mask.sum() and part.is_ample == is_ample
    evidence = 1
    for ids, counts in ((user, mask.sum(axis=1)), (item, mask.sum(axis=0))):
        evidence *= pairs(counts[np.unique(ids)]) / pairs(counts)
    assert (evidence > 0.9 * warm_start.AMPLE_EVIDENCE) == is_ample


def both_ways(monkeypatch, entries, shape):
    monkeypatch.setattr("cmc_spark.matrix.statistics.LARGE_SIZE", 35_000)
    settings = Settings(units="shared", log_values="off", loss="squared")
    warm = fit_local(*entries, shape, settings).evidence.facts
    monkeypatch.setattr(solve, "warm_start", lambda *_: None)
    return fit_local(*entries, shape, settings).evidence.facts, warm


def test_a_warm_start_saves_sweeps_and_keeps_the_error(monkeypatch):
    entries = make_case.choices(np.random.default_rng(0), 1_500, 600, 0.1)[0]
    plain, warm = both_ways(monkeypatch, entries, (1_500, 600))
    assert warm["fit"]["interest"]["kept"] and warm["fit"]["chosen"]["rank"]
    assert warm["fit"]["chosen"]["sweeps"] < plain["fit"]["chosen"]["sweeps"] + start.BIAS_SWEEPS
    assert warm["held_out_rmse"]["model"] < 1.003 * plain["held_out_rmse"]["model"]


def test_factors_that_the_busiest_part_lacks_are_not_sought_in_the_whole(monkeypatch):
    entries = make_case.long_tail(np.random.default_rng(0), 24_000, 12_000, 100_000)[0]
    plain, warm = both_ways(monkeypatch, entries, (24_000, 12_000))
    assert plain["fit"]["chosen"]["rank"] == warm["fit"]["chosen"]["rank"] == 0
    assert warm["fit"]["chosen"]["sweeps"] < plain["fit"]["chosen"]["sweeps"] / 2
    assert warm["held_out_rmse"]["model"] < 1.003 * plain["held_out_rmse"]["model"]


@pytest.mark.parametrize(("slopes", "rank"), [((0.24, 0.33), 2), ((0.33, 0.33), 0)])
def test_settled_factors_are_dropped_only_once_their_slope_stops_rising(slopes, rank):
    rng = np.random.default_rng(0)
    blocks, stats, _ = training_blocks(low_rank(rng), rng.random((120, 60)) < 0.5)
    fitted = fit.fit_bayes(blocks, stats, Settings(rank=2, max_iter=5), start.NoiseLaw())[0]
    validated = replace(fitted, validation=ValidationSet.of(stats.n_training, 0.8))
    course = fit._Course(validated, stats, Settings(), 0)
    course.shares, course.movement, course.slope = np.ones(2), 0.0, slopes[0]
    course.evaluate(slopes[1])
    assert course.fit.rank == rank
