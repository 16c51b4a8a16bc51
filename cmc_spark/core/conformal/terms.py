"""From a factorization to the terms that cells are scored by."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cmc_spark.core.completion.models import Completion, LowRank
from cmc_spark.core.conformal.predictor import Predictor, flatten
from cmc_spark.core.conformal.scale_fit import ScaleFit, fit_adaptive, fit_leverage
from cmc_spark.core.conformal.scales import Constant, Scale
from cmc_spark.core.factorization.model import Factorization
from cmc_spark.core.factorization.sweep import Sweep
from cmc_spark.core.matrix.block import Block
from cmc_spark.core.matrix.cells import Cells, Terms, concatenate, select
from cmc_spark.core.matrix.census import Census
from cmc_spark.core.matrix.collection import Blocks

GIVEN = ("prediction", "scale", "probability")
# Cells per step, so that their copied terms stay small.
CHUNK = 50_000


@dataclass(frozen=True)
class CompletionFit:
    completion: Completion
    scale: Scale
    columns: Terms
    rows: Callable[[Block], Terms]
    skew: float = 0.0


def offset_of(fit: Factorization) -> float:
    return fit.centre + fit.spread * fit.offset


def low_rank_terms(
    blocks: Blocks[Block], census: Census, solved: Sweep, scale_name: str
) -> CompletionFit:
    fit = solved.fit
    if scale_name == "adaptive":
        scale = fit_adaptive(blocks, census, fit, solved.median_residual)
    elif scale_name == "leverage":
        scale = fit_leverage(blocks, census, fit)
    else:
        scale = ScaleFit(Constant(), {})

    def row_terms(block: Block) -> Terms:
        rows = fit.fit_rows(block, with_hat=scale_name == "adaptive")
        terms = {"factors": rows.factors * fit.spread, "bias": rows.bias * fit.spread}
        return terms | scale.rows(block, rows)

    columns = {"factors": fit.factors, "bias": fit.bias * fit.spread} | scale.columns
    return CompletionFit(LowRank(offset_of(fit)), scale.model, columns, row_terms, scale.skew)


def forecast_entries(predictor: Predictor, rows: Terms, columns: Terms, entries: Terms) -> Terms:
    """Forecast the cells at entries["row"] and entries["column"]."""

    def chunks() -> Iterator[Terms]:
        for start in range(0, max(len(entries["row"]), 1), CHUNK):
            part = select(entries, slice(start, start + CHUNK))
            given = {name: part[name] for name in GIVEN if name in part}
            cells = Cells(select(rows, part["row"]), select(columns, part["column"]), given)
            yield flatten(predictor.forecast(cells))

    return concatenate(list(chunks()))


def counts_only(census: Census) -> Terms:
    return {"count": census.column_counts.astype(np.int64)}
