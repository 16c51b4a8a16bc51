"""What one trial of each study computes. Results are plain values, so they keep as JSON."""

from dataclasses import dataclass, replace

import numpy as np

from cmc_spark.experiments.methods import Fit, paper_settings
from cmc_spark.experiments.names import STUDIES
from cmc_spark.experiments.worlds import (
    SIZE,
    TRUE_RANK,
    SalesMatrix,
    World,
    masked_sales,
    simulated,
)
from cmc_spark.matrix.block import generator
from cmc_spark.options.settings import Settings

RANKS, SALES_RANKS = (4, 8, 20), tuple(range(5, 61, 5))
LOCAL_PROBABILITIES, BANDWIDTH = np.linspace(0.1, 0.9, 9), 0.05
HISTOGRAM_EDGES = np.linspace(-6, 6, 61)
# The studies that picture one trial: (setting, rank or size).
_PICTURES = {
    "histograms": [("gaussian", 8), ("gaussian", 50), ("coherent", 6)],
    "heatmaps": [(setting, size) for setting in STUDIES["heatmaps"] for size in (500, 2_000)],
}


@dataclass(frozen=True)
class Trial:
    study: str
    setting: str
    rank: int  # the matrix's size for a heat map, and 0 where it is tuned
    number: int
    seed: int


def plan(studies: tuple[str, ...], trials: int, ranks: tuple[int, ...] | None, seed: int) -> list:
    planned = []
    for study in studies:
        usual = SALES_RANKS if study == "sales" else RANKS
        chosen = {"defaults": (0,), "local": (TRUE_RANK,)}.get(study, ranks or usual)
        cases = _PICTURES.get(
            study, [(setting, rank) for setting in STUDIES[study] for rank in chosen]
        )
        numbers = range(1 if study in _PICTURES else trials)
        planned += [Trial(study, *case, number, seed) for number in numbers for case in cases]
    return planned


def _comparison(trial: Trial, world: World, seed: int) -> list[dict]:
    estimated = Fit.of(world, paper_settings("als", trial.rank, seed, world.working_rank))
    fits = {"cmc-als": estimated}
    if trial.study == "quantiles":
        exact = replace(estimated.settings, quantile="exact")
        fits["cmc-als exact"] = replace(estimated, settings=exact)
    elif trial.study != "misspecified":
        convex = Fit.of(world, paper_settings("cvx", trial.rank, seed))
        fits["cmc-cvx"] = convex.reweighted(estimated.odds)
    if trial.study in ("heterogeneous", "misspecified"):
        fits |= {name.replace("cmc", "cmc*"): fit.with_true_odds() for name, fit in fits.items()}
    if trial.study in ("homogeneous", "sales"):
        for base in ("als", "cvx"):
            settings = replace(paper_settings(base, trial.rank, seed), method="model-based")
            fits[base] = Fit.of(world, settings)
    gap = estimated.gap()
    return [
        {"method": name, "gap": gap if name.startswith("cmc-") else None} | fit.figures()
        for name, fit in fits.items()
    ]


def _local_coverage(trial: Trial, world: World, seed: int) -> list[dict]:
    fit = Fit.of(world, paper_settings("als", trial.rank, seed, world.working_rank))
    covered = fit.region().covers(world.matrix)[~world.is_observed]
    distances = world.probability[~world.is_observed] - LOCAL_PROBABILITIES[:, None]
    kernel = np.exp(-0.5 * (distances / BANDWIDTH) ** 2)
    return [
        {"probability": round(float(p), 1), "coverage": float(np.average(covered, weights=weights))}
        for p, weights in zip(LOCAL_PROBABILITIES, kernel, strict=True)
    ]


def _histogram(trial: Trial, world: World, seed: int) -> list[dict]:
    settings, is_missing = paper_settings("als", trial.rank, seed), ~world.is_observed
    baseline = Fit.of(world, replace(settings, method="model-based"))
    scores = (baseline.forecast.estimate - world.matrix) / baseline.forecast.scale
    counts = np.histogram(scores[is_missing], HISTOGRAM_EDGES)[0]
    shown = generator(seed, "bounds").choice(np.flatnonzero(is_missing), 50, replace=False)
    shown = shown[np.argsort(world.matrix.flat[shown])]
    bounds = {
        name: [values.flat[shown].tolist() for values in vars(fit.region()).values()]
        for name, fit in (("als", baseline), ("cmc-als", Fit.of(world, settings)))
    }
    density = counts / is_missing.sum() / np.diff(HISTOGRAM_EDGES)
    return [{"density": density.tolist(), "truth": world.matrix.flat[shown].tolist()} | bounds]


def _heat_map(trial: Trial, world: World, seed: int) -> list[dict]:
    settings = replace(paper_settings("als", 1, seed, world.working_rank), max_iter=1)
    true, estimated = world.probability, 1 / (1 + Fit.of(world, settings).odds)
    # Rows are sorted by how much they vary, since their means are all near one half.
    step = len(true) // 100
    shown = np.ix_(np.argsort(true.std(axis=1))[::step], np.argsort(true.mean(axis=0))[::step])
    maps = {"true": true[shown].round(3).tolist(), "estimated": estimated[shown].round(3).tolist()}
    return [maps | {"error": float(np.abs(true - estimated).mean())}]


def _defaults(trial: Trial, world: World, seed: int) -> list[dict]:
    fit = Fit.of(world, Settings(solver="native", interest="off", sensitivity=1.0, seed=seed))
    return [{"method": "defaults", "gap": fit.gap()} | fit.figures()]


_RUNNERS = {
    "local": _local_coverage,
    "histograms": _histogram,
    "heatmaps": _heat_map,
    "defaults": _defaults,
}


def run_trial(trial: Trial, sales: SalesMatrix | None) -> list[dict]:
    """Every rank and method of a trial's number sees the same world."""
    rng = generator(trial.seed, trial.setting, trial.number)
    if trial.study == "sales" and sales is not None:
        world = masked_sales(trial.setting, sales, rng)
    else:
        world = simulated(trial.setting, rng, trial.rank if trial.study == "heatmaps" else SIZE)
    return _RUNNERS.get(trial.study, _comparison)(trial, world, int(rng.integers(2**31)))
