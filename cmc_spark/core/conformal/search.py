"""The search. Each candidate starts from a neighbour's factors, so it needs only a few sweeps."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from cmc_spark.core.completion.als import Recipe, blank_fit, fit_als, refine
from cmc_spark.core.conformal.curve import Curve
from cmc_spark.core.conformal.metrics import interval_score
from cmc_spark.core.conformal.predictor import Predictor
from cmc_spark.core.conformal.sample import Sample
from cmc_spark.core.conformal.scores import Absolute
from cmc_spark.core.conformal.terms import counts_only, forecast_entries, low_rank_terms
from cmc_spark.core.factorization.model import Factorization
from cmc_spark.core.factorization.sweep import Sweep
from cmc_spark.core.matrix.block import Block, generator, pack
from cmc_spark.core.matrix.census import Census, local_census
from cmc_spark.core.matrix.collection import LocalBlocks
from cmc_spark.core.propensity.models import Uniform
from cmc_spark.core.settings import Settings

WIDEST_RANK = 32
REG_PARAMS = (0.5, 0.3, 0.2, 0.14, 0.1, 0.06, 0.035, 0.02, 0.01, 0.004, 0.001)
VALIDATION_SHARE = 0.15
MIN_ENTRIES = 200
# Fixed, so that the fit does not depend on a level that can change afterwards.
LEVEL = 0.9


@dataclass(frozen=True)
class Tuned:
    recipe: Recipe
    tried: list[dict] = field(default_factory=list)
    start: Factorization | None = None  # converged factors, where the sample is the whole matrix


@dataclass(frozen=True)
class Trial:
    recipe: Recipe
    solved: Sweep
    score: float


def fixed_recipe(settings: Settings, rank: int = 2, reg_param: float = 0.2) -> Recipe:
    """What the settings fix, with plain choices for the rest."""
    return Recipe(
        rank=settings.rank or rank,
        reg_param=reg_param if settings.reg_param is None else settings.reg_param,
        biases=settings.biases != "off",
        loss="robust" if settings.loss == "robust" else "squared",
    )


def _pack(sample: Sample, training: np.ndarray) -> Block:
    entries = sample.entries | {"training": training}
    return pack(entries, {"id": np.arange(sample.n_rows)}, sample.n_columns)


class _Search:
    def __init__(self, sample: Sample, settings: Settings) -> None:
        self.settings, self.rng = settings, generator(settings.seed, "tuning")
        self.block = _pack(sample, self.rng.random(len(sample.entries["row"])) > VALIDATION_SHARE)
        self.blocks, self.census = LocalBlocks([self.block]), local_census(self.block)
        self.trials: list[Trial] = []

    @property
    def best(self) -> Trial:
        return min(self.trials, key=lambda trial: trial.score)

    def attempt(self, recipe: Recipe, near: Trial | None, sweeps: int = 3) -> Trial:
        if near is None:
            solved = fit_als(self.blocks, self.census, recipe, 6, self.settings.seed)
        else:
            solved = refine(self.blocks, self._start(recipe, near), recipe, sweeps)
        self.trials.append(Trial(recipe, solved, self._interval_score(solved)))
        return self.trials[-1]

    def _start(self, recipe: Recipe, near: Trial) -> Factorization:
        fit, blank = near.solved.fit, blank_fit(self.census, recipe)
        if recipe.biases != near.recipe.biases:
            fit = replace(blank, factors=fit.factors, loss=fit.loss)
        if recipe.loss != near.recipe.loss:
            fit = replace(fit, loss=blank.loss)
        return fit.resized(recipe.rank, self.rng)

    def _interval_score(self, solved: Sweep) -> float:
        fit = low_rank_terms(self.blocks, self.census, solved, self.settings.scale)
        predictor = Predictor(fit.completion, fit.scale, Uniform(1.0), Absolute(fit.skew))
        held = self.block.calibration
        rows, columns = self.block.rows | fit.rows(self.block), counts_only(self.census)
        forecast = forecast_entries(predictor, rows, columns | fit.columns, held)
        # A few huge odds would leave the choice to a handful of entries.
        weight = np.minimum(held["odds"], np.quantile(held["odds"], 0.99)) + 1e-12
        curve = Curve.from_scores(predictor.scores(forecast, held["value"]), weight)
        threshold = curve.threshold(LEVEL, np.array(0.0))
        region = predictor.score.region(forecast["estimate"], forecast["scale"], threshold)
        return float(np.average(interval_score(region, held["value"], LEVEL), weights=weight))

    def walk(self, first: Trial, path: tuple[float, ...] = REG_PARAMS) -> Trial:
        """Follow the path of regularisations until the score has turned."""
        best = latest = first
        is_free = self.settings.reg_param is None
        for reg_param in path[path.index(first.recipe.reg_param) + 1 :] if is_free else []:
            latest = self.attempt(replace(latest.recipe, reg_param=reg_param), latest)
            # While every factor is shrunk away the score is flat, which is no turn.
            if latest.score > 1.002 * best.score:
                break
            best = min(best, latest, key=lambda trial: trial.score)
        return best

    def run(self, widest: int) -> None:
        settings = self.settings
        pilot = self.attempt(fixed_recipe(settings, min(8, widest), 0.06), None)
        if settings.loss == "auto":
            self.attempt(replace(pilot.recipe, loss="robust"), None)
        start = replace(fixed_recipe(settings, widest, REG_PARAMS[0]), loss=self.best.recipe.loss)
        n_pilots = len(self.trials)
        wide = self.walk(self.attempt(start, self.best))
        if settings.rank is None and widest > 1:
            for rank, near in _narrower_starts(self.trials[n_pilots:], wide).items():
                self.walk(self.attempt(replace(wide.recipe, rank=rank), near))
        if settings.biases == "auto":
            self.attempt(replace(self.best.recipe, biases=False), self.best, sweeps=4)
        if settings.loss == "auto":
            other = "squared" if self.best.recipe.loss == "robust" else "robust"
            switched = self.attempt(replace(self.best.recipe, loss=other), self.best, sweeps=4)
            # Down-weighting also regularises, so squared loss may need a stronger penalty.
            if other == "squared":
                self.walk(switched, REG_PARAMS[::-1])


def _gaps(trial: Trial) -> np.ndarray:
    values = trial.solved.singular_values
    return -np.diff(np.log(values + 0.02 * values[0] + 1e-12))


def _narrower_starts(path: list[Trial], best: Trial) -> dict[int, Trial]:
    """Ranks at gaps in the spectrum, each with the trial to start from.

    A few huge entries smear the best trial's spectrum, so gaps that last along the path count too.
    """
    gaps = np.array([_gaps(trial) for trial in path])
    lasting = {int(n) + 1: path[gaps[:, n].argmax()] for n in np.argsort(-gaps.sum(axis=0))[:2]}
    return {int(_gaps(best).argmax()) + 1: best} | lasting


def _noise_to_penalty(census: Census) -> float:
    """The best regularisation is proportional to this, the spectral norm of the noise."""
    return (census.n_rows**0.5 + census.n_columns**0.5) / census.n_training**0.5


def tune(sample: Sample, census: Census, settings: Settings, max_rank: int) -> Tuned:
    if len(sample.entries["row"]) < MIN_ENTRIES:
        return Tuned(fixed_recipe(settings))
    search = _Search(sample, settings)
    search.run(max(min(WIDEST_RANK, max_rank, min(sample.n_rows, sample.n_columns) // 2), 1))
    best = search.best
    tried = [asdict(trial.recipe) | {"interval_score": trial.score} for trial in search.trials]
    recipe = best.recipe
    if settings.reg_param is None:
        ratio = _noise_to_penalty(census) / _noise_to_penalty(search.census)
        recipe = replace(recipe, reg_param=float(f"{recipe.reg_param * ratio:.3g}"))
    if not sample.is_whole:
        return Tuned(recipe, tried)
    whole = LocalBlocks([_pack(sample, np.ones(len(sample.entries["row"]), bool))])
    return Tuned(recipe, tried, refine(whole, best.solved.fit, recipe, 60, 1e-5).fit)
