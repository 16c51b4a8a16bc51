"""The public docstrings are whole, and their examples run."""

import doctest
import inspect

import pytest

import cmc_spark
from cmc_spark.params import NamedParams


def public_objects():
    for one in dict.fromkeys(getattr(cmc_spark, name) for name in cmc_spark.__all__):
        yield one.__name__, one
        members = vars(one).items() if inspect.isclass(one) else []
        for name, member in members:
            member = getattr(member, "fget", getattr(member, "__func__", member))
            # The getters and setters are documented by their Param.
            if (
                inspect.isfunction(member)
                and name[0] != "_"
                and "<locals>" not in member.__qualname__
            ):
                yield member.__qualname__, member
    yield "setParams", NamedParams.setParams


PUBLIC = dict(public_objects())


def run_examples(name, names):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(test, clear_globs=False)
    assert tried and not failed
    return test.globs


@pytest.fixture(scope="module")
def first_example(spark, tmp_path_factory):
    names = run_examples(
        "ConformalMatrixCompletion",
        {"spark": spark, **{one: getattr(cmc_spark, one) for one in cmc_spark.__all__}},
    )
    names["model"].save(path := str(tmp_path_factory.mktemp("example") / "model"))
    return names | {"loaded": cmc_spark.load(path)}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, first_example, tmp_path):
    run_examples(name, first_example | {"path": str(tmp_path / "saved")})


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_described(name):
    if inspect.isfunction(one := PUBLIC[name]) or one is cmc_spark.ConformalMatrixCompletion:
        described = inspect.getdoc(one).partition("Parameters\n")[2]
        for parameter in inspect.signature(one).parameters.keys() - {"self", "cls"}:
            assert parameter in described
