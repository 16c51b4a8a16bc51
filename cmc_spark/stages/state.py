"""A fitted model's parts."""

from dataclasses import dataclass, field

from cmc_spark.core.plan import Plan
from cmc_spark.core.saving import FittedParts
from cmc_spark.core.settings import Settings
from cmc_spark.stages.prepare.given import Sources
from cmc_spark.stages.prepare.layout import is_local
from cmc_spark.stages.tables import Tables


@dataclass(frozen=True, kw_only=True)
class State(FittedParts):
    tables: Tables
    sources: Sources = field(default_factory=Sources)

    def plan(self, settings: Settings) -> Plan:
        return super().plan(settings).also(*self.sources.kinds)

    def is_small(self, settings: Settings) -> bool:
        """Tell whether the driver can hold the model's tables."""
        return is_local(max(self.sizes[name] for name in ("ratings", "users", "items")), settings)
