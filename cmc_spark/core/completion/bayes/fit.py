"""The course of a fit: its start, when the priors are freed, how the rank moves, and its end."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np

from cmc_spark.core.completion.bayes.model import Bayes
from cmc_spark.core.completion.bayes.posterior import Prior
from cmc_spark.core.completion.bayes.priors import with_new_priors
from cmc_spark.core.completion.bayes.sweep import MAX_PRECISION, Swept, sweep
from cmc_spark.core.factorization.model import Factorization
from cmc_spark.core.factorization.sweep import Sweep, square_roots
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks, Sums
from cmc_spark.core.matrix.columns import Columns, normal_draws
from cmc_spark.core.settings import BAYES_SWEEPS, Settings

logger = logging.getLogger("cmc_spark")

# Factors start as noise, and learned priors would kill them before they had found any signal.
HELD_SWEEPS = 3
START_PRECISION = 10.0
WIDEST_RANK = 64
# A factor that explains less than this share of the noise's variance is dead.
DEAD_SHARE = 1e-3
# Residuals with fewer degrees of freedom get Student weights.
ROBUST_FREEDOM = 5.0
# Where values pile up at an end of their scale, residuals are lopsided, and weights would drag the
# fit from the mean to the pile. These shares at an end rule out Student weights, and the ids' own.
BOUNDED_PILE, LOPSIDED_PILE = 0.01, 1 / 3
# Rows with fewer ratings per coordinate have strongly correlated posteriors, whose variances alone
# would bias the columns. Up to this rank, tasks can afford to keep the correlations.
THIN_ROWS, CORRELATED_RANK = 4, 8
# A fit has settled once a sweep moves its predictions by less than this share of the noise.
TOLERANCE = 2e-5
# Above this size a sweep is a job on the cluster: it must achieve more, and sums in float32.
LARGE_SIZE, LARGE_TOLERANCE = 1_000_000, 3e-3
# float32 serves while the largest squared value is within this many noise variances.
SINGLE_PRECISION_RANGE = 1e4


@dataclass(frozen=True)
class Converged:
    fit: Bayes
    sweeps: int


def start_rank(census: Census) -> int:
    """About as many factors as an id has ratings. More are added if all prove useful."""
    sides = census.rows_by_count.n_rated, census.columns_by_count.n_rated
    return int(min(np.clip(census.n_training / sum(sides), 4, 16), *sides))


def _certain_of(bias: Array) -> Terms:
    size = len(bias)
    return {"_mean": bias[:, None], "_variance": np.zeros((size, 1)), "_precision": np.ones(size)}


def _biases_only(census: Census, settings: Settings, columns: Columns, precision: float) -> Bayes:
    prior = Prior(np.zeros((2, 1)), np.eye(1) * (1e-12 if settings.biases == "off" else 1.0))
    freedom = ROBUST_FREEDOM if settings.loss == "robust" else np.inf
    return Bayes(
        census.centre,
        census.spread,
        census.mean_weight,
        columns,
        prior,
        prior,
        precision,
        freedom,
        weighs_ids=bool(census.pile < LOPSIDED_PILE),
    )


def _gram(columns: Columns, factors_of: Callable[[Terms], Array]) -> tuple[Array, int]:
    """With the number of columns whose factors are not zero."""

    def part(terms: Terms) -> Sums:
        factors = factors_of(terms)
        return {"gram": factors.T @ factors, "size": factors.any(axis=1).sum()}

    sums = columns.total(part)
    return sums["gram"], sums["size"]


def _with_directions(
    fit: Bayes, directions: Callable[[Terms], Array], census: Census, variance: float
) -> Bayes:
    """More factors, which span the directions and have this variance where they are not zero."""

    def rated(columns: Terms) -> Array:
        return directions(columns) * (columns["count"] > 0)[:, None]

    gram, size = _gram(fit.table, rated)
    whitening = square_roots(gram)[1] * np.sqrt(size * variance)
    squares = np.diag(whitening @ gram @ whitening) / max(size, 1)
    squares *= census.columns_by_count.n_rated / census.n_columns
    return fit.extended(lambda columns: rated(columns) @ whitening, squares)


def _step(blocks: Blocks[Block], census: Census, settings: Settings, fit: Bayes) -> Swept:
    largest = np.abs(fit.standardise(np.array(census.value_range))).max()
    is_single = (
        census.n_training > LARGE_SIZE and largest**2 * fit.precision < SINGLE_PRECISION_RANGE
    )
    is_thin = census.n_training < THIN_ROWS * (fit.rank + 1) * census.rows_by_count.n_rated
    prepared = replace(
        fit,
        dtype=np.float32 if is_single else np.float64,
        keeps_correlations=bool(is_thin) and fit.rank <= CORRELATED_RANK,
    )
    swept = sweep(blocks, prepared)
    has_outliers = swept.freedom < ROBUST_FREEDOM and census.pile < BOUNDED_PILE
    is_robust = settings.loss == "robust" or (settings.loss == "auto" and has_outliers)
    return replace(swept, fit=replace(swept.fit, freedom=swept.freedom if is_robust else np.inf))


def _learned(swept: Swept, settings: Settings, with_shapes: bool) -> tuple[Bayes, Array]:
    """The new fit, and what each factor explains of an entry, in units of the noise's variance."""
    fit = replace(swept.fit, precision=swept.precision)
    if with_shapes:
        row_prior = replace(fit.row_prior, shape=swept.shapes[0])
        column_prior = replace(fit.column_prior, shape=swept.shapes[1])
        fit = replace(fit, row_prior=row_prior, column_prior=column_prior)
    fit, squares = with_new_priors(fit, *swept.populations, has_biases=settings.biases != "off")
    return fit, fit.precision * squares


def _start(census: Census, settings: Settings, given: Factorization | None) -> Bayes:
    rank, columns = settings.rank or start_rank(census), given.columns if given else census.columns
    unbiased = columns.map(lambda terms: _certain_of(np.zeros(len(terms["count"]))))
    fit = _biases_only(census, settings, unbiased, START_PRECISION)
    random = partial(normal_draws, rank, settings.seed, "factors")
    return _with_directions(fit, itemgetter("_factors") if given else random, census, 1 / rank)


def fit_bayes(
    blocks: Blocks[Block], census: Census, settings: Settings, start: Factorization | None = None
) -> Converged:
    """`start` holds column factors whose directions the fit begins with; random ones otherwise."""
    fit = _start(census, settings, start)
    tolerance = LARGE_TOLERANCE if census.n_training > LARGE_SIZE else TOLERANCE
    widest = min(WIDEST_RANK, census.columns_by_count.n_rated, census.rows_by_count.n_rated)
    limit = settings.max_iter or BAYES_SWEEPS
    freed_at, before, may_grow = min(HELD_SWEEPS, limit), None, True
    sketch = np.zeros(1)
    for number in range(1, limit + 1):
        swept = _step(blocks, census, settings, fit)
        movement, sketch = fit.precision * np.square(swept.sketch - sketch).sum(), swept.sketch
        if number < freed_at:
            fit = swept.fit
            continue
        # The ids' noise levels can be told apart only once the shared one is right.
        change = np.log(swept.precision / fit.precision)
        fit, shares = _learned(swept, settings, with_shapes=number > HELD_SWEEPS)
        logger.debug("sweep %d: rank %d, movement %.2g", number, fit.rank, movement)
        if before is not None and settings.rank is None:
            is_alive = (shares >= np.minimum(DEAD_SHARE, before)) & (shares > DEAD_SHARE**2)
            is_alive[shares.argmax()] = True
            # While even the weakest factor holds its ground, the matrix may have more.
            is_full = shares.min() > max(0.9 * before.min(), DEAD_SHARE)
            if not is_alive.all():
                fit, shares, may_grow = fit.keeping(is_alive), shares[is_alive], False
            elif may_grow and is_full and fit.rank < widest and number + 2 * HELD_SWEEPS <= limit:
                more = min(fit.rank, widest - fit.rank)
                fresh = partial(normal_draws, more, settings.seed, f"factors from {fit.rank}")
                fit = _with_directions(fit, fresh, census, shares.min() / fit.precision)
                freed_at, before = number + HELD_SWEEPS, None
                continue
        if before is not None and max(movement, change**2) < tolerance:
            break
        before = shares
    return Converged(fit, number)


def around(blocks: Blocks[Block], census: Census, settings: Settings, solved: Sweep) -> Bayes:
    """Uncertainties for a least-squares fit, from two sweeps that start at its leading factors."""
    plain = solved.fit
    energy, axes = np.linalg.eigh(
        _gram(plain.columns, itemgetter("_factors"))[0] / census.n_columns
    )
    leading = slice(-start_rank(census), None)
    # Least squares leaves both sides equally large, whereas here the rows have unit variance.
    stretch = axes[:, leading] * np.sqrt(energy[leading].clip(0))
    precision = min(1 / (solved.mean_square + 1e-300), MAX_PRECISION)
    columns = plain.columns.map(lambda terms: _certain_of(plain.offset + terms["_bias"]))
    fit = _biases_only(census, settings, columns, precision)
    fit = fit.extended(lambda terms: terms["_factors"] @ stretch, energy[leading] ** 2)
    for with_shapes in (False, True):
        fit = _learned(_step(blocks, census, settings, fit), settings, with_shapes)[0]
    return fit
