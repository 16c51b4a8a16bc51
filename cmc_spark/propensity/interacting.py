"""The logistic propensity with the interest's interaction, and its margins matched again."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from cmc_spark.matrix.block import Block, generator
from cmc_spark.matrix.cells import Parameters, select
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import uniform_draws
from cmc_spark.matrix.records import Array, Record
from cmc_spark.matrix.statistics import CountHistogram, Statistics
from cmc_spark.parts import as_arrays, as_lists
from cmc_spark.propensity.models import Interacting, Logistic, PropensityFit
from cmc_spark.solvers.interest.agreement import AgreementAxes

# A margin is summed over the other side's sample: so many ids drawn by their counts, and as many
# drawn evenly, since the rare ones have the largest odds.
SAMPLED_IDS = 400
ROUNDS, NEWTON_STEPS, TOLERANCE = 4, 20, 1e-3
# Where some users hardly ever meet some items, a few odds would swamp all others. The interaction
# is then weakened until this share of the effective sample size is left.
STRENGTHS, LEAST_KEPT_SHARE = np.linspace(1, 0, 21), 0.5


@dataclass(frozen=True)
class Partners(Record):
    """A weighted sample of one side, against which the other side's margins are matched."""

    weight: Array
    plain_logit: Array  # with the intercept, and without the interaction
    shift: Array
    factors: Array


def margin_shifts(plain_logit: Array, factors: Array, partners: Partners) -> Array:
    """Return what each id's logit must gain, for the interaction to leave its expected count."""
    shifts, weight = np.zeros(len(factors)), partners.weight.astype(np.float32)
    plain_odds = np.exp(partners.plain_logit).astype(np.float32)
    logits = partners.plain_logit + partners.shift
    right = np.vstack([partners.factors.T, logits]).astype(np.float32)
    moved = np.flatnonzero(factors.any(axis=1))
    for start in range(0, len(moved), 128):
        part = moved[start : start + 128]
        own = np.exp(plain_logit[part, None]).astype(np.float32)
        target = (own * plain_odds / (1 + own * plain_odds)) @ weight
        odds = own * np.exp(factors[part].astype(np.float32) @ right[:-1] + right[-1])
        # The count is concave in this factor, so Newton's steps from below rise to the root.
        factor = target / (odds @ weight)
        for _ in range(NEWTON_STEPS):
            slope = 1 / (1 + factor[:, None] * odds)
            rates = odds * slope
            if ((shortfall := target - factor * (rates @ weight)) < TOLERANCE * target).all():
                break
            gradient = (rates * slope) @ weight
            factor += np.where(shortfall < TOLERANCE * target, 0, shortfall) / gradient
        shifts[part] = np.log(factor)
    return shifts


@dataclass(frozen=True)
class Interaction:
    """Gives one side's ids their parameters in the propensity."""

    axes: AgreementAxes
    partners: Partners

    def of(self, ids: Parameters, plain_logit: Array) -> Parameters:
        factors = self.axes.of(ids)
        logit = plain_logit + margin_shifts(plain_logit, factors, self.partners)
        return {"logit": logit, "logit_factors": factors}

    def saved(self) -> dict:
        return {"axes": as_lists(self.axes), "partners": as_lists(self.partners)}

    @classmethod
    def restored(cls, axes: dict, partners: dict) -> "Interaction":
        return cls(AgreementAxes(**as_arrays(axes)), Partners(**as_arrays(partners)))


def _drawn(
    axes: AgreementAxes, side: CountHistogram, ids: Parameters, logit: Array, draw: Array
) -> list[Partners]:
    share = ids["count"] / (side.counts @ side.sizes) + (ids["count"] > 0) / side.n_rated
    chance = np.minimum(SAMPLED_IDS * share, 1)
    chosen = np.flatnonzero(draw < chance)
    return [
        Partners(
            1 / chance[chosen], logit[chosen], np.zeros(len(chosen)), axes.of(select(ids, chosen))
        )
    ]


def _matched(samples: list[Partners], intercept: float) -> list[Partners]:
    """Return both sides' samples with the shifts that match their margins against each other."""
    met = [replace(sample, plain_logit=sample.plain_logit + intercept) for sample in samples]
    for _ in range(ROUNDS):
        for side, own in enumerate(samples):
            met[side] = replace(
                met[side], shift=margin_shifts(own.plain_logit, own.factors, met[1 - side])
            )
    return met


def _kept_share(rows: Partners, columns: Partners, intercept: float) -> float:
    """Return the share of the effective sample size that the interaction leaves.

    That size is inversely proportional to the missing cells' mean odds.
    """
    plain = intercept - rows.plain_logit[:, None] - columns.plain_logit
    log_odds = plain, plain - rows.shift[:, None] - columns.shift - rows.factors @ columns.factors.T
    before, after = (
        rows.weight @ (np.exp(odds) * expit(odds)) @ columns.weight for odds in log_odds
    )
    return float(before / after) if after else 1.0


def with_interaction(
    plain: PropensityFit,
    axes: tuple[AgreementAxes, AgreementAxes],
    blocks: Blocks[Block],
    stats: Statistics,
    seed: int,
) -> tuple[PropensityFit, tuple[Interaction, Interaction]]:
    """Return the propensity with the interaction, and what gives rows and columns their part."""
    assert isinstance(plain.model, Logistic)
    intercept = plain.model.intercept

    def of_block(block: Block) -> list[Partners]:
        # From the end, since unrated rows come first and must move no other's draw.
        draw = generator(seed, "margins", block.number).random(block.n_rows)[::-1]
        return _drawn(axes[0], stats.rows_by_count, block.rows, plain.rows(block)["logit"], draw)

    def of_columns(part: Parameters) -> list[Partners]:
        return _drawn(
            axes[1],
            stats.columns_by_count,
            part,
            plain.columns(part)["logit"],
            uniform_draws(part, seed, "margins"),
        )

    samples = [
        Partners.joined(sums) for sums in (blocks.total(of_block), stats.columns.total(of_columns))
    ]
    for strength in STRENGTHS:
        met = _matched(
            [replace(samples[0], factors=strength * samples[0].factors), samples[1]], intercept
        )
        if _kept_share(met[0], met[1], intercept) >= LEAST_KEPT_SHARE:
            break
    rows = Interaction(replace(axes[0], basis=strength * axes[0].basis), met[1])
    columns = Interaction(axes[1], met[0])
    fit = replace(
        plain,
        model=Interacting(plain.model.largest_odds, intercept, odds_cap=plain.model.odds_cap),
        rows=lambda block: rows.of(block.rows, plain.rows(block)["logit"]),
        columns=lambda part: columns.of(part, plain.columns(part)["logit"]),
    )
    return fit, (rows, columns)
