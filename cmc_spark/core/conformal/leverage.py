"""Fitting the paper's scale."""

from collections.abc import Callable

import numpy as np

from cmc_spark.core.completion.terms import MEAN_TERMS, LowRankTerms
from cmc_spark.core.conformal.scales import Leverage
from cmc_spark.core.factorization.sweep import square_roots
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks, Sums

# Keeps scores finite when the fit is exact, in units of the ratings' spread.
MIN_NOISE = 1e-6


def fit_leverage(
    blocks: Blocks[Block], census: Census, fit: LowRankTerms
) -> tuple[Leverage, Terms, Callable[[Block], Terms]]:
    """The scale, with the columns' and the rows' terms."""
    factors = fit.columns["factors"]

    def block_sums(block: Block) -> Sums:
        rows, row = fit.rows(block), block.row()
        residual = block.value - fit.offset - rows["bias"][row] - fit.columns["bias"][block.column]
        residual -= block.products(rows["factors"], factors)
        scaled = rows["factors"] / census.spread
        return {"gram": scaled.T @ scaled, "squares": residual @ residual}

    def terms(side: Terms, gram: Array, unit: float) -> Terms:
        leverage = np.square(side["factors"] / unit @ square_roots(gram)[1]).sum(axis=1)
        return {name: side[name] for name in MEAN_TERMS} | {"leverage": leverage}

    sums = blocks.total(block_sums)
    noise = max(float(np.sqrt(sums["squares"] / census.n_training)), MIN_NOISE * census.spread)
    return (
        Leverage(noise, census.density),
        terms(fit.columns, factors.T @ factors, 1.0),
        lambda block: terms(fit.rows(block), sums["gram"], census.spread),
    )
