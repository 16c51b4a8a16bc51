"""The leading singular vectors of the zero-filled training matrix, by subspace iteration."""

from functools import partial

import numpy as np
from scipy import sparse

from cmc_spark.matrix.block import Block
from cmc_spark.matrix.collection import Blocks
from cmc_spark.matrix.records import Array
from cmc_spark.solvers.factorization.model import Factorization

PASSES = 4
EXTRA_VECTORS = 12


def _gram_times(fit: Factorization, basis: Array, block: Block) -> Array:
    target = fit.loss.start(fit.standardise(block.value))[0]
    starts = np.append(0, np.cumsum(block.rows["count"]))
    matrix = sparse.csr_array((target, block.column, starts), (block.n_rows, block.n_columns))
    return matrix.T @ (matrix @ basis)


def spectral_factors(blocks: Blocks[Block], fit: Factorization, rng: np.random.Generator) -> Array:
    n_columns = len(fit.factors)
    product = rng.standard_normal((n_columns, fit.rank + EXTRA_VECTORS))
    for _ in range(PASSES):
        product = blocks.total(partial(_gram_times, fit, np.linalg.qr(product)[0]))
    leading = np.linalg.svd(product, full_matrices=False)[0][:, : fit.rank]
    padded = np.pad(leading, ((0, 0), (0, fit.rank - leading.shape[1])))
    return padded * np.sqrt(n_columns / fit.rank)
