"""Fitting the paper's scale."""

import numpy as np

from cmc_spark.core.completion.terms import LowRankTerms, RowTerms
from cmc_spark.core.conformal.scales import Leverage
from cmc_spark.core.factorization.sweep import square_roots
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Array, Terms
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks, Sums
from cmc_spark.core.matrix.columns import Columns

# Keeps scores finite when the fit is exact, in units of the ratings' spread.
MIN_NOISE = 1e-6


def fit_leverage(
    blocks: Blocks[Block], census: Census, fit: LowRankTerms
) -> tuple[Leverage, Columns, RowTerms]:
    """The scale, with the columns' and the rows' terms."""

    def block_sums(block: Block, columns: Terms) -> Sums:
        rows, row = fit.rows(block, columns), block.row()
        residual = block.value - fit.offset - rows["bias"][row] - columns["bias"][block.column]
        residual -= block.products(rows["factors"], columns["factors"])
        scaled = rows["factors"] / census.spread
        return {"gram": scaled.T @ scaled, "squares": residual @ residual}

    def with_leverage(side: Terms, gram: Array, unit: float) -> Terms:
        whitened = side["factors"] / unit @ square_roots(gram)[1]
        return side | {"leverage": np.square(whitened).sum(axis=1)}

    sums = fit.columns.visit(blocks, block_sums).total(lambda part: part)
    gram = fit.columns.total(lambda part: {"gram": part["factors"].T @ part["factors"]})["gram"]
    noise = max(float(np.sqrt(sums["squares"] / census.n_training)), MIN_NOISE * census.spread)
    return (
        Leverage(noise, census.density),
        fit.columns.map(lambda part: with_leverage(part, gram, 1.0)),
        lambda *task: with_leverage(fit.rows(*task), sums["gram"], census.spread),
    )
