"""Fitting the paper's scale."""

import numpy as np

from cmc_spark.conformal.scales import Leverage
from cmc_spark.matrix.block import Block
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.columns import Columns
from cmc_spark.matrix.records import Array
from cmc_spark.matrix.statistics import Statistics
from cmc_spark.solvers.factorization.sweep import square_roots
from cmc_spark.solvers.parameters import LowRankParameters, RowParameters

# Keeps scores finite when the fit is exact, in units of the ratings' spread.
MIN_NOISE = 1e-6


def fit_leverage(
    blocks: Blocks[Block], stats: Statistics, fit: LowRankParameters
) -> tuple[Leverage, Columns, RowParameters]:
    """Return the scale, and the columns' and the rows' parameters with each id's leverage."""

    def block_sums(block: Block, columns: Parameters) -> tuple[Array, float]:
        rows, row = fit.rows(block, columns), block.row()
        residual = block.value - fit.offset - rows["bias"][row] - columns["bias"][block.column]
        residual -= block.products(rows["factors"], columns["factors"])
        scaled = rows["factors"] / stats.spread
        return scaled.T @ scaled, float(residual @ residual)

    def with_leverage(side: Parameters, gram: Array, unit: float) -> Parameters:
        whitened = side["factors"] / unit @ square_roots(gram)[1]
        return side | {"leverage": np.square(whitened).sum(axis=1)}

    row_gram, squares = fit.columns.visit(blocks, block_sums).total(lambda part: part)
    gram = fit.columns.total(lambda part: part["factors"].T @ part["factors"])
    noise = max(float(np.sqrt(squares / stats.n_training)), MIN_NOISE * stats.spread)
    return (
        Leverage(noise, stats.density),
        fit.columns.map(lambda part: with_leverage(part, gram, 1.0)),
        lambda *task: with_leverage(fit.rows(*task), row_gram, stats.spread),
    )
