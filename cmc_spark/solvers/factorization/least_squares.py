"""Many small ridge regressions at once, by batched matrix products."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cmc_spark.matrix.block import Segments
from cmc_spark.matrix.columns import ColumnSums
from cmc_spark.matrix.records import Array

# Numbers per batch: small enough to stay in a core's cache.
BATCH_SIZE = 65_536


@dataclass(frozen=True)
class Solution:
    coefficients: Array
    fitted: Array  # per entry


def equal_counts(counts: Array, width: int) -> Iterator[tuple[slice, slice, int]]:
    """Yield batches of ids that have the same count: the ids, their entries, and that count."""
    starts = np.flatnonzero(np.diff(counts, prepend=0)).tolist()
    position = 0
    for start, stop in zip(starts, [*starts[1:], len(counts)], strict=False):
        if not (count := int(counts[start])):
            continue
        step = max(BATCH_SIZE // (count * width), 1)
        for first in range(start, stop, step):
            size = min(step, stop - first)
            yield slice(first, first + size), slice(position, position + size * count), count
            position += size * count


def _batches(
    segments: Segments, design: Array, target: Array
) -> Iterator[tuple[slice, slice, Array]]:
    """Yield ids with equal counts, their entries, and [design | target] as (id, entry, column)."""
    width = design.shape[1] + 1
    padded = np.zeros((len(design), width))
    padded[:, :-1] = design
    for ids, entries, count in equal_counts(segments.counts, width):
        batch = padded.take(segments.partner[entries], axis=0)
        batch[:, -1] = target[entries]
        yield ids, entries, batch.reshape(-1, count, width)


def _weighted_transpose(batch: Array, weight: Array | None, entries: slice) -> Array:
    design = batch[:, :, :-1]
    if weight is not None:
        design = design * weight[entries].reshape(*batch.shape[:2], 1)
    return design.transpose(0, 2, 1)


def normal_equations(
    segments: Segments, design: Array, target: Array, weight: Array | None
) -> ColumnSums:
    """Yield each id's upper triangle of [X'WX | X'Wy] and count, which add up across blocks."""
    width = design.shape[1]
    upper = np.ravel_multi_index(np.triu_indices(width, m=width + 1), (width, width + 1))
    for ids, entries, batch in _batches(segments, design, target):
        products = _weighted_transpose(batch, weight, entries) @ batch
        equations = products.reshape(len(batch), -1).take(upper, axis=1)
        yield ids, np.column_stack([equations, segments.counts[ids]])


def solve_normal_equations(equations: Array, penalty: Array) -> Array:
    width = penalty.shape[1]
    first, second = np.triu_indices(width, m=width + 1)
    unpack = np.zeros((width + 1, width + 1), int)
    unpack[first, second] = unpack[second, first] = np.arange(len(first))
    coefficients = np.empty(penalty.shape)
    step = max(BATCH_SIZE // max(width, 1) ** 2, 1)
    for start in range(0, len(equations), step):
        part = slice(start, start + step)
        system = equations[part].take(unpack[:-1], axis=1)
        gram = _add_diagonal(system[:, :, :-1], penalty[part])
        coefficients[part] = np.linalg.solve(gram, system[:, :, -1:])[:, :, 0]
    return coefficients


def solve_ridge(
    segments: Segments,
    design: Array,
    target: Array,
    weight: Array | None,
    penalty: Array,
) -> Solution:
    """Per id, minimise sum w (y - x'b)^2 + sum penalty b^2."""
    coefficients = np.zeros(penalty.shape)
    fitted = np.zeros(len(target))
    for ids, entries, batch in _batches(segments, design, target):
        x, y = batch[:, :, :-1], batch[:, :, -1:]
        if x.shape[1] < x.shape[2]:
            # With fewer entries than unknowns, the dual system is the smaller one.
            shrunk = (x / penalty[ids, None, :]).transpose(0, 2, 1)
            noise = 1.0 if weight is None else 1 / weight[entries].reshape(x.shape[:2])
            kernel = _add_diagonal(x @ shrunk, noise)
            solved = shrunk @ np.linalg.solve(kernel, y)
        else:
            weighted = _weighted_transpose(batch, weight, entries)
            products = weighted @ batch
            gram = _add_diagonal(products[:, :, :-1], penalty[ids])
            solved = np.linalg.solve(gram, products[:, :, -1:])
        coefficients[ids] = solved[:, :, 0]
        fitted[entries] = (x @ solved).ravel()
    return Solution(coefficients, fitted)


def _add_diagonal(matrices: Array, diagonal: Array | float) -> Array:
    np.einsum("nii->ni", matrices)[...] += diagonal
    return matrices
