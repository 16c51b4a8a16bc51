"""The settings as pyspark.ml Params, shared by the estimator and the model."""

from collections.abc import Callable, Container
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from pyspark.ml.param import Param, Params

from cmc_spark.errors import InputError, suggestion
from cmc_spark.options.declarations import Option, camel_case, option_of
from cmc_spark.options.settings import ALS_ITERATIONS, SETTING_OF, TRAIN_FRACTION, Settings

# The getters answer with these. A fit may go beyond them, unless the caller has set them.
_SHOWN_WHEN_UNSET = {
    "maxIter": ALS_ITERATIONS,
    "trainFraction": TRAIN_FRACTION,
    "alpha": 1.0,
    "solver": "bayes",
}


class NamedParams(Params):
    """Params that are set by name, with an error for a mistyped one."""

    if TYPE_CHECKING:
        # Stands for the accessors that `add_param` makes.
        def __getattr__(self, name: str) -> Any: ...

    def setParams(self, **values: Any) -> Self:
        """Set parameters by name, and return this object.

        Parameters
        ----------
        **values
            Any parameters that `explainParams()` lists. None unsets one.

        Examples
        --------
        >>> ConformalMatrixCompletion().setParams(rank=4).getRank()
        4
        """
        for name, value in values.items():
            if not self.hasParam(name):
                known = [param.name for param in self.params]
                raise InputError(f"There is no parameter {name!r}.{suggestion(name, known)}")
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self


class ConformalParams(NamedParams):
    """One Param, getter and setter for each field of `Settings`."""

    def __init__(self) -> None:
        super().__init__()
        defaults = Settings()
        self._setDefault(
            **{name: getattr(defaults, setting) for name, setting in SETTING_OF.items()}
        )
        self._setDefault(**_SHOWN_WHEN_UNSET, coldStartStrategy="nan")

    def _settings(self) -> Settings:
        return Settings(
            **{
                setting: self.getOrDefault(name)
                for name, setting in SETTING_OF.items()
                if self.isSet(name)
            }
        )

    def _take_own(self, values: dict[str, Any], skip: Container[str] = ()) -> Self:
        """Set those of another stage's parameters that this one has too."""
        names = (name for name in values if self.hasParam(name) and name not in skip)
        return self.setParams(**{name: values[name] for name in names})

    def _given_values(self) -> dict[str, Any]:
        return {param.name: self.getOrDefault(param) for param in self.params if self.isSet(param)}

    def _adopt(self, settings: Settings) -> None:
        values = {name: getattr(settings, setting) for name, setting in SETTING_OF.items()}
        self._set(**{name: value for name, value in values.items() if value is not None})


def _convert(option: Option, name: str, value: Any) -> Any:
    converted = option.convert(name, value)
    return list(converted) if isinstance(converted, tuple) else converted


def parameter_list(owner: type, *first: str) -> str:
    """Return a docstring's section on a class's Params, from where they are declared."""
    declared = {param.name: param for param in owner().params}
    names = dict.fromkeys(name for name in (*first, *SETTING_OF, *declared) if name in declared)
    lines = (f"    {name}\n        {declared[name].doc}\n" for name in names)
    return "\n    Parameters\n    ----------\n" + "".join(lines)


class Rank(int, Param):
    """On a model, `rank` is a number as on ALS's, and still the Param of that name."""

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Param) and not isinstance(other, int):
            return Param.__eq__(self, other)
        return int.__eq__(self, other)

    def __init__(self, value: int) -> None:
        """Skip Param's constructor, since `of` copies a Param's attributes."""

    __hash__ = int.__hash__
    __str__ = int.__repr__

    @classmethod
    def of(cls, value: int, param: Param) -> "Rank":
        vars(rank := cls(value)).update(vars(param))
        return rank


def add_param(
    owner: type, name: str, doc: str, convert: Callable[[Any], Any] | None = None
) -> None:
    """Give a class the Param, and its getter and setter."""

    def getter(self: NamedParams) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None

    def setter(self: NamedParams, value: Any) -> NamedParams:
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
add_param(
    ConformalParams,
    "coldStartStrategy",
    "drop: transform leaves out rows with an id that the fit never saw; nan: it predicts them",
    lambda value: Option(str, "", ("nan", "drop")).convert("coldStartStrategy", str(value).lower()),
)
