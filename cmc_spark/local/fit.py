"""All that a fit learns beside its user and item tables."""

from dataclasses import asdict, dataclass, field, replace
from typing import Self

from cmc_spark.conformal.adapting import adapted
from cmc_spark.conformal.evidence import Evidence, Sizes
from cmc_spark.conformal.predictor import Predictor
from cmc_spark.conformal.scores import Categorical
from cmc_spark.conformal.timeline import Timeline
from cmc_spark.diagnostics.summary import summarise
from cmc_spark.fitting.fold_in import FoldIn
from cmc_spark.local.ids import Spelling, Spellings
from cmc_spark.local.memo import Memo
from cmc_spark.matrix.cells import Parameters
from cmc_spark.matrix.orientation import Orientation
from cmc_spark.matrix.records import SIDES
from cmc_spark.options.plan import Kind, Plan
from cmc_spark.options.settings import Settings


@dataclass(frozen=True)
class Fit:
    predictor: Predictor
    evidence: Evidence
    fold_in: FoldIn | None  # where further users can be inferred
    spellings: Spellings = field(default_factory=lambda: dict.fromkeys(SIDES, Spelling()))
    kinds: tuple[Kind, ...] = ()  # that neither the settings nor the other parts show
    timeline: Timeline | None = None  # once it follows its arrivals
    # A changed fit starts with an empty one.
    memo: Memo = field(default_factory=Memo, init=False, compare=False)

    @property
    def labels(self) -> list:
        score = self.predictor.score
        return score.labels if isinstance(score, Categorical) else []

    @property
    def sizes(self) -> Sizes:
        return self.evidence.facts["data"]

    def n_ids(self, side: str) -> int:
        return self.sizes["users"] if side == "user" else self.sizes["items"]

    def plan(self, settings: Settings) -> Plan:
        held = {Kind.TRACKED: self.predictor.trackers, Kind.AUDITED: self.evidence.audit}
        return settings.plan.also(*self.kinds, *(kind for kind, part in held.items() if part))

    def under(self, settings: Settings) -> Self:
        """Return the fit as it scores under these settings. Only the plain one is saved."""
        return self.memo.get(
            (
                "adapted",
                settings.bounds,
                settings.at_least,
                settings.audit_correction,
                settings.sensitivity is None,
            ),
            lambda: replace(self, predictor=adapted(self.predictor, self.evidence, settings)),
        )

    def summary(self, settings: Settings) -> dict:
        return self.memo.get(
            ("summary", settings),
            lambda: summarise(self.predictor, self.evidence, settings, self.timeline),
        )

    def saved(self) -> tuple[dict, dict[str, Parameters]]:
        """Return the keys of a saved model's metadata, and its small tables by name."""
        metadata, tables = self.predictor.saved()
        tables |= self.evidence.saved_tables()
        fold_in = self.fold_in and self.fold_in.saved()
        user_gram = self.fold_in and self.fold_in.user_gram
        return metadata | {
            "tables": list(tables),
            "facts": {**self.evidence.facts, "newcomers": fold_in},
            "spellings": {side: asdict(spelling) for side, spelling in self.spellings.items()},
            "kinds": [kind.name for kind in self.kinds],
            "timeline": self.timeline and asdict(self.timeline) | {"user_gram": user_gram},
        }, tables

    @classmethod
    def restored(cls, metadata: dict, tables: dict[str, Parameters]) -> "Fit":
        facts, timeline = metadata["facts"].copy(), dict(metadata["timeline"] or {})
        fold_in, user_gram = facts.pop("newcomers"), timeline.pop("user_gram", None)
        orientation = Orientation(metadata["longerSide"] == "users")
        return cls(
            Predictor.restored(metadata, tables),
            Evidence.restored(facts, tables),
            fold_in and FoldIn.restored(fold_in, orientation, user_gram),
            {side: Spelling(**saved) for side, saved in metadata["spellings"].items()},
            tuple(Kind[name] for name in metadata["kinds"]),
            Timeline(**timeline) if timeline else None,
        )
