import itertools
import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from cmc_spark import InputError
from cmc_spark.io.files import LocalLocation, locate
from cmc_spark.io.publishing import locks
from cmc_spark.io.publishing.destination import open_destination
from cmc_spark.io.publishing.runs import follow
from cmc_spark.io.publishing.swap import FolderSwap, swapping

PARTS = ("model/part", "intervals/part", "report.html")


def publish(folder, version):
    with open_destination(folder, []) as destination:
        destination.check_writable(overwrite=True)
        destination.clear(keep_fit=False)
        for part in PARTS:
            (destination.staged / part).write(version)
        destination.publish({"cmc_spark_version": version})


def kill_at_every_step(root):
    """In a process of its own: publish again and again, with a real kill -9 one step later."""
    for step in itertools.count():
        folder = LocalLocation(root / str(step))
        publish(folder, "old")
        if not (child := os.fork()):
            steps = itertools.count()

            def kill(event, arguments, steps=steps, step=step):
                if (
                    event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir")
                    and next(steps) == step
                ):
                    os.kill(os.getpid(), signal.SIGKILL)

            sys.addaudithook(kill)
            publish(folder, "new")
            os._exit(0)
        if os.waitpid(child, 0)[1] == 0:
            return


def versions(path):
    summary = json.loads((path / "summary.json").read_text())
    return {summary["cmc_spark_version"], *((path / part).read_text() for part in PARTS)}


def test_a_kill_at_any_step_leaves_one_whole_result(tmp_path):
    subprocess.run([sys.executable, __file__, tmp_path], check=True)
    survivors = []
    for path in sorted(tmp_path.iterdir(), key=lambda path: int(path.name)):
        if (path / "summary.json").exists():
            assert len(versions(path)) == 1
        follow(LocalLocation(path))
        (survivor,) = versions(path)
        survivors.append(survivor)
        publish(LocalLocation(path), "next")
        assert versions(path) == {"next"} and len(list(path.iterdir())) == 4
    assert len(survivors) > 15 and survivors == sorted(survivors, reverse=True)
    assert set(survivors) == {"old", "new"}


@pytest.mark.parametrize("parts", [(*PARTS, "summary.json"), ("users/part", "metadata/part-00000")])
def test_a_swap_that_fails_at_any_move_leaves_the_old_result(tmp_path, monkeypatch, parts):
    folder, rename = LocalLocation(tmp_path), LocalLocation.rename

    def replace_with(version):
        with swapping(folder) as swap:
            swap.discard()
            for part in parts:
                (swap.staged / part).write(version)
            swap.publish()

    replace_with("old")
    for failing in range(2 * len(parts)):
        moves = itertools.count()

        def move(source, target, moves=moves, failing=failing):
            if next(moves) == failing:
                raise OSError("the disk is gone")
            rename(source, target)

        monkeypatch.setattr(LocalLocation, "rename", move)
        with pytest.raises(OSError, match="disk is gone"):
            replace_with("new")
        assert {(tmp_path / part).read_text() for part in parts} == {"old"}
    replace_with("new")
    assert {(tmp_path / part).read_text() for part in parts} == {"new"}


@pytest.mark.classic
def test_a_save_that_was_killed_between_its_moves_leaves_the_old_model(model, tmp_path):
    model.save(str(tmp_path))
    swap = FolderSwap(LocalLocation(tmp_path))
    model.copy().setConfidence(0.5).write().saveImpl(str(swap.staged))
    swap.move_aside()
    (swap.staged / "items").rename(swap.folder / "items")
    assert model.load(str(tmp_path)).getConfidence() == [0.9]


def test_only_our_own_directory_is_replaced(tmp_path):
    folder = LocalLocation(tmp_path)
    (tmp_path / "model").mkdir()
    with pytest.raises(InputError, match="not part of a cmc-spark result"):
        publish(folder, "new")
    shutil.rmtree(tmp_path / "model")
    publish(folder, "old")
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InputError, match=r"notes\.txt"):
        publish(folder, "new")
    with (
        pytest.raises(InputError, match="holds the input"),
        open_destination(folder, [folder / "a"]),
    ):
        pass
    assert versions(tmp_path) == {"old"}


def test_a_second_writer_is_refused(tmp_path):
    with open_destination(LocalLocation(tmp_path), []), pytest.raises(InputError, match="Another"):
        publish(LocalLocation(tmp_path), "new")


@pytest.mark.classic
def test_a_lease_excludes_others_until_it_is_abandoned(spark, monkeypatch):
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.1)
    folder = locate(spark, "viewfs://test/mounted/leased")
    with open_destination(folder, []), pytest.raises(InputError, match="Another"):
        publish(folder, "new")
    (folder / locks.LOCK).write("left by a killed writer")
    publish(folder, "new")
    assert (folder / "report.html").read() == b"new" and not (folder / locks.LOCK).exists()


if __name__ == "__main__":
    from pathlib import Path

    kill_at_every_step(Path(sys.argv[1]))
