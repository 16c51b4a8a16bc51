"""The settings as pyspark.ml Params, shared by the estimator and the model."""

import logging
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from pyspark.ml.param import Param, Params

from cmc_spark.core.declarations import Option, camel_case, option_of
from cmc_spark.core.settings import ALS_ITERATIONS, SETTING_OF, TRAIN_FRACTION, Settings
from cmc_spark.errors import InputError, suggestion

logger = logging.getLogger("cmc_spark")

# ALS's arguments that have no effect here. Taking them lets its callers swap the class alone.
_ALS_ONLY = (
    "coldStartStrategy",
    "numUserBlocks",
    "numItemBlocks",
    "blockSize",
    "checkpointInterval",
    "intermediateStorageLevel",
    "finalStorageLevel",
)
_ALS_UNSUPPORTED = ("implicitPrefs", "nonnegative", "alpha")
# The getters answer with these. A fit may go beyond them, unless the caller has set them.
_SHOWN_WHEN_UNSET = {"maxIter": ALS_ITERATIONS, "trainFraction": TRAIN_FRACTION}


class ConformalParams(Params):
    """One Param, getter and setter for each field of `Settings`."""

    def __init__(self) -> None:
        super().__init__()
        defaults = Settings()
        self._setDefault(**{name: getattr(defaults, one) for name, one in SETTING_OF.items()})
        self._setDefault(**_SHOWN_WHEN_UNSET)

    if TYPE_CHECKING:
        # Stands for the accessors that `add_param` makes.
        def __getattr__(self, name: str) -> Any: ...

    def setParams(self, **values: Any) -> Self:
        for name, value in values.items():
            if name in _ALS_UNSUPPORTED and value:
                raise InputError(
                    f"ALS's {name} has no counterpart here: intervals are for explicit ratings. "
                    "Use confidence for their level, or give the ALS itself as base=."
                )
            if name in (*_ALS_ONLY, *_ALS_UNSUPPORTED):
                logger.info("%s has no effect here.", name)
            elif not self.hasParam(name):
                known = [param.name for param in self.params]
                raise InputError(f"There is no parameter {name!r}.{suggestion(name, known)}")
            elif value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def _settings(self) -> Settings:
        return Settings(
            **{one: self.getOrDefault(name) for name, one in SETTING_OF.items() if self.isSet(name)}
        )

    def _adopt(self, settings: Settings) -> None:
        values = {name: getattr(settings, one) for name, one in SETTING_OF.items()}
        self._set(**{name: value for name, value in values.items() if value is not None})


def _convert(option: Option, name: str, value: Any) -> Any:
    converted = option.convert(name, value)
    return list(converted) if isinstance(converted, tuple) else converted


def add_param(
    owner: type, name: str, doc: str, convert: Callable[[Any], Any] | None = None
) -> None:
    """Give a class the Param, and its getter and setter."""

    def getter(self: ConformalParams) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None

    def setter(self: ConformalParams, value: Any) -> ConformalParams:
        return self.setParams(**{name: value})

    setattr(owner, name, Param(Params._dummy(), name, doc, convert))
    for prefix, accessor in (("get", getter), ("set", setter)):
        accessor.__name__, accessor.__doc__ = prefix + name[0].upper() + name[1:], doc
        setattr(owner, accessor.__name__, accessor)


for _declared in fields(Settings):
    _option = option_of(_declared)
    _choices = f": {', '.join(_option.choices)}" if _option.choices else ""
    _converter = partial(_convert, _option, _declared.name)
    add_param(ConformalParams, camel_case(_declared.name), _option.doc + _choices, _converter)
