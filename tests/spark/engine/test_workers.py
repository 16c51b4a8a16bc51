import gc
import sys
import types
import weakref

import pytest
from pyspark import TaskContext

from cmc_spark.spark.engine.workers import freeze_imports_between_tasks


class Cycle:
    def __init__(self):
        self.own = self


@pytest.fixture
def task(monkeypatch):
    """Set `task.context` to None to end the task that this process pretends to run."""
    state, callbacks = types.SimpleNamespace(context=object()), list(gc.callbacks)
    monkeypatch.setattr(TaskContext, "get", lambda: state.context)
    yield state
    gc.callbacks[:] = callbacks
    gc.unfreeze()


def test_a_worker_freezes_its_imports_and_none_of_a_tasks_data(task, monkeypatch):
    freeze_imports_between_tasks()
    data = Cycle()
    gc.collect()
    watched, data, task.context = weakref.ref(data), None, None
    gc.collect()
    assert watched() is None and gc.get_freeze_count()

    def is_searched(value):
        gc.collect()
        return any(one is value for one in gc.get_objects())

    later = Cycle()
    assert is_searched(later)
    monkeypatch.setitem(sys.modules, "imported_later", later)
    assert not is_searched(later)


def test_the_driver_is_left_alone(task):
    task.context, before = None, list(gc.callbacks)
    freeze_imports_between_tasks()
    assert gc.callbacks == before
