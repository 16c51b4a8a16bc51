"""Top-k lists and similar items from tables in memory. A list's calibration is worked out once."""

import logging
from collections import OrderedDict
from dataclasses import replace
from threading import Lock

import numpy as np
import pandas as pd
import pyarrow as pa

from cmc_spark.core.conformal.outputs import check_id_names
from cmc_spark.core.listing.intervals import ListIntervals, list_intervals
from cmc_spark.core.listing.reasons import BECAUSE
from cmc_spark.core.listing.request import TopKRequest
from cmc_spark.core.listing.similarity import SIMILAR_COLUMNS, Likeness, check_length
from cmc_spark.core.memory.lists import MemorySearch
from cmc_spark.core.memory.tables import MemoryTables, Side
from cmc_spark.core.memory.visitors import LayeredTables
from cmc_spark.core.ranking.ranking import positions
from cmc_spark.core.saving import FittedParts
from cmc_spark.core.settings import Settings
from cmc_spark.serving.frames import rules_of
from cmc_spark.serving.scoring import as_frame

logger = logging.getLogger("cmc_spark")

KEPT_REQUESTS = 16
Prepared = tuple[MemorySearch, ListIntervals, dict]


class Lister:
    """Keeps the searches and the calibrations of the latest kinds of request, for any thread."""

    def __init__(self, parts: FittedParts, tables: MemoryTables) -> None:
        self._parts, self._tables, self._lock = parts, tables, Lock()
        self._kept: OrderedDict[tuple, Prepared] = OrderedDict()

    def under(self, settings: Settings) -> FittedParts:
        """Return the parts that score under these settings, which visitors do not change."""
        return self._parts.under(settings)

    def search(self, settings: Settings, request: TopKRequest) -> MemorySearch:
        parts = self.under(settings)
        return MemorySearch(
            parts,
            self._tables,
            request,
            rules_of(request, settings),
            request.criterion(parts, settings),
        )

    def _prepared(self, settings: Settings, request: TopKRequest) -> Prepared:
        rules = vars(rules_of(request, settings)).values()
        listed = (
            one if one is None else tuple(tuple(ids.to_pylist()) for ids in one.columns)
            for one in rules
        )
        key = (settings, replace(request, candidates=None, exclude=None), *listed)
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
        check_id_names(settings, [], *[BECAUSE] * request.explains)
        search = self.search(settings, request)
        intervals, figures = list_intervals(search.parts, search)
        for warning in figures["warnings"] + search.warnings():
            logger.warning(warning["message"])
        with self._lock:
            self._kept[key] = search, intervals, figures
            if len(self._kept) > KEPT_REQUESTS:
                self._kept.popitem(last=False)
        return search, intervals, figures

    def lists(
        self, tables: LayeredTables, settings: Settings, request: TopKRequest, ids: pa.Array
    ) -> pd.DataFrame:
        search, intervals, figures = self._prepared(settings, request)
        frames = []
        for layer, numbers in tables.by_layer(ids):
            lists, position = search.among(layer).lists(ids.take(numbers), intervals)
            if figures["intervals"] == "selected" and request.rank_by in ("lower", "upper"):
                # The ordinary bounds chose the cells; the ones that are shown put them in order.
                bound = lists[request.rank_by + settings.level_suffixes[settings.confidence[0]]]
                lists = lists.take(np.lexsort((-bound.to_numpy(), np.cumsum(position == 1))))
            name = (
                "list_position" if "position" in map(str.lower, lists.column_names) else "position"
            )
            frames.append(as_frame(lists.append_column(name, pa.array(position.astype(np.int32)))))
        return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


def similar_items(
    parts: FittedParts, items: Side, settings: Settings, ids: pa.Array | None, k: int
) -> pd.DataFrame:
    likeness = Likeness.of(parts.predictor, items.widths)
    queries, own = items.among(items.ids if ids is None else ids)
    found = likeness.most_alike(queries.parameters, items.parameters, own, check_length(k))
    columns = [
        queries.ids.take(found.query),
        items.ids.take(found.candidate),
        found.relevance,
        positions(found).astype(np.int32),
    ]
    return as_frame(pa.table(columns, [settings.item_col, *SIMILAR_COLUMNS]))
