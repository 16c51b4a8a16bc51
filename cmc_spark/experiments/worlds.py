"""The paper's ways to generate a matrix and to hide its entries."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from cmc_spark.experiments.names import HOMOGENEOUS
from cmc_spark.matrix.records import Array

SIZE, TRUE_RANK = 500, 8
# In the paper, 200 of 1,115 stores report rarely.
RARE_ROW_SHARE = 200 / 1_115


@dataclass(frozen=True)
class World:
    matrix: Array
    probability: Array
    is_observed: Array
    working_rank: int | None  # of the one-bit model that is fitted; None for a uniform one


@dataclass(frozen=True)
class SalesMatrix:
    values: Array
    is_weekend: Array  # per column


def _signal(rng: np.random.Generator, size: int, is_coherent: bool = False) -> Array:
    shape = 2, size, TRUE_RANK
    bases = np.linalg.qr(rng.standard_t(1.2, shape) if is_coherent else rng.normal(size=shape))[0]
    signal = bases[0] @ bases[1].T
    return signal * (2 / np.abs(signal).mean())


def _logistic(rng: np.random.Generator, shape: tuple[int, ...], rank: int) -> Array:
    return expit(rng.random((shape[0], rank)) @ (rng.random((rank, shape[1])) - 0.5))


def _observed(rng: np.random.Generator, matrix: Array, p: Array | float, rank: int | None) -> World:
    probability = np.broadcast_to(p, matrix.shape)
    return World(matrix, probability, rng.random(matrix.shape) < probability, rank)


def simulated(setting: str, rng: np.random.Generator, size: int = SIZE) -> World:
    shape, signal = (size, size), _signal(rng, size, setting == "coherent")
    if setting in HOMOGENEOUS:
        is_heavy = setting == "heavy_tail"
        noise = 0.2 * rng.standard_t(1.2, shape) if is_heavy else rng.normal(size=shape)
        return _observed(rng, signal + noise, 0.2 if setting == "sparse" else 0.8, None)

    model, noise_kind, *fitted_as = setting.split("_")
    rank = 5 if model == "product" else int(model[1:])

    def probabilities() -> Array:
        if model == "product":
            return np.outer(*rng.uniform(0.2, 1, (2, size)))
        return _logistic(rng, shape, rank)

    probability = probabilities()
    deviations = {
        "gaussian": 1.0,
        "adversarial": 0.5 / probability,
        "random": 0.5 / probabilities(),
    }
    matrix = signal + deviations[noise_kind] * rng.normal(size=shape)
    return _observed(rng, matrix, probability, None if fitted_as else rank)


def masked_sales(setting: str, sales: SalesMatrix, rng: np.random.Generator) -> World:
    matrix = sales.values
    if setting == "sales_uniform":
        return _observed(rng, matrix, 0.8, None)
    if setting == "sales_k1":
        return _observed(rng, matrix, _logistic(rng, matrix.shape, 1), 1)
    is_rare = rng.permutation(len(matrix)) < RARE_ROW_SHARE * len(matrix)
    return _observed(rng, matrix, np.where(is_rare[:, None] | sales.is_weekend, 0.8 / 3, 0.8), 5)
