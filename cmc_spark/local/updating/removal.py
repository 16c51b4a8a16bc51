"""Removing users from all that a model keeps beside its tables."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from cmc_spark.conformal.forecast import RatedForecast
from cmc_spark.local.fit import Fit
from cmc_spark.local.tables import IdTable, as_text
from cmc_spark.local.updating.notes import with_update
from cmc_spark.matrix.cells import members


def _marks(entries: RatedForecast) -> pd.MultiIndex:
    """Return what tells calibration entries apart where they are stored without their ids."""
    return pd.MultiIndex.from_arrays([entries.estimate, entries.value])


def without_users(fit: Fit, ids: pa.Array, n_ratings: int, held: RatedForecast) -> Fit:
    """Return the fit without these known users, who had so many ratings and these held out."""
    predictor, evidence, sample = fit.predictor, fit.evidence, fit.evidence.sample
    is_gone = np.isin(sample.checksum, IdTable(ids, {}).checksums)
    if not fit.labels:
        is_gone = is_gone | _marks(sample).isin(_marks(held))
    sample = sample[np.broadcast_to(~is_gone, len(sample.value))]
    if predictor.trackers:
        predictor, n_calibration = predictor.calibrated_on(sample), len(sample.value)
    else:
        curves, n_calibration = dict(predictor.curves), fit.sizes["calibration"] - len(held.value)
        for group, positions in members(held.group).items():
            own = held[positions]
            scores = predictor.scores(own, own.value)
            inside = predictor.in_training_range(own.value)
            curves |= (
                {group: curves[group].without(scores, own.odds, inside)} if group in curves else {}
            )
        predictor = replace(predictor, curves=curves)
    if (audit := evidence.audit) is not None and audit.user is not None:
        evidence = replace(evidence, audit=audit[~np.isin(audit.user, as_text(ids))])
    updates = [
        update | {"wild_examples": []} if "wild_examples" in update else update
        for update in evidence.facts["updates"]
    ]
    sizes = fit.sizes | {
        "users": fit.sizes["users"] - len(ids),
        "calibration": n_calibration,
        "suspected_ids": [],
    }
    evidence = replace(evidence, sample=sample).noting(data=sizes, updates=updates)
    note = {"users_added": 0, "users_removed": len(ids), "ratings_removed": n_ratings}
    return with_update(replace(fit, predictor=predictor, evidence=evidence), note, -n_ratings)
