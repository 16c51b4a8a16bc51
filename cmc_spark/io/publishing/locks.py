"""One writer at a time in a directory. A killed writer's lock frees itself."""

import logging
import os
import random
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from cmc_spark.errors import InputError
from cmc_spark.io.files import HadoopLocation, LocalLocation, Location

logger = logging.getLogger("cmc_spark")

LOCK, CLAIM = ".cmc-lock", ".cmc-claim-"
RENEW_SECONDS = 5.0
# A lease that is not renewed for this many periods belongs to a dead writer.
PATIENCE = 12
READ_PAUSES = (0.1, 0.5, 2.0, 5.0, 0.0)

Confirm = Callable[[], None]  # raises if the lock was lost


def _busy(folder: Location) -> InputError:
    return InputError(
        f"Another run is writing to {folder.shown}. Wait for it, or give each its own --run-id."
    )


@contextmanager
def _file_lock(folder: LocalLocation) -> Iterator[Confirm]:
    import fcntl

    path = folder.path / LOCK
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # A writer that was just leaving may have removed the file that is now locked.
            is_held = os.path.samestat(os.fstat(file.fileno()), path.stat())
        except (BlockingIOError, FileNotFoundError):
            is_held = False
        if not is_held:
            raise _busy(folder)
        try:
            yield lambda: None
        finally:
            path.unlink(missing_ok=True)


def _content(lease: Location) -> bytes | None:
    """Return the lease's content, or None if there is none.

    A store may fail a read now and then.
    """
    for pause in READ_PAUSES:
        with suppress(Exception):  # it may also vanish or be rewritten at any moment
            return lease.read() if lease.exists() else None
        time.sleep(pause)
    raise OSError(f"Cannot read the lock {lease.shown}, so nothing was published. Run again.")


def _abandoned_content(folder: Location, lease: Location) -> bytes | None:
    """Wait to see that a lease is not renewed, which needs no agreement between clocks."""
    logger.info("%s is locked; waiting to see whether its writer is alive", folder.shown)
    first = _content(lease)
    for _ in range(PATIENCE):
        time.sleep(RENEW_SECONDS)
        if _content(lease) != first:
            raise _busy(folder)
    return first


@contextmanager
def _sole_claim(folder: HadoopLocation) -> Iterator[None]:
    """Let one writer at a time take the lease, also on a store that cannot create a file
    exclusively.

    Each writes a claim and then lists the claims, so of two at least one sees the other's.
    """
    first_seen: dict[str, float] = {}
    while True:
        claim = folder / f"{CLAIM}{uuid.uuid4().hex}"
        claim.create("")
        try:
            names = {child.location.name for child in folder.children()} - {claim.name}
            if not (others := [name for name in names if name.startswith(CLAIM)]):
                yield
                return
        finally:
            claim.delete()
        for name in others:
            seen = first_seen.setdefault(name, time.monotonic())
            if time.monotonic() - seen > PATIENCE * RENEW_SECONDS:
                (folder / name).delete()  # its writer was killed
        time.sleep(random.uniform(0, RENEW_SECONDS))


def _take(folder: HadoopLocation, token: str) -> None:
    lease = folder / LOCK
    abandoned = _abandoned_content(folder, lease) if lease.exists() else None
    with _sole_claim(folder):
        if _content(lease) not in (None, abandoned):
            raise _busy(folder)
        lease.create(token)


@contextmanager
def _lease(folder: HadoopLocation) -> Iterator[Confirm]:
    lease, token, done, turn = folder / LOCK, uuid.uuid4().hex, threading.Event(), threading.Lock()
    _take(folder, token)
    is_torn = False

    def is_ours() -> bool:
        content = _content(lease)
        # A renewal that failed half way has left only the start of our token, or nothing.
        is_remnant = is_torn and content is not None and token.encode().startswith(content)
        return is_remnant or (content or b"").startswith(token.encode())

    def renew() -> None:
        nonlocal is_torn
        while not done.wait(RENEW_SECONDS):
            with turn, suppress(Exception):  # a missed renewal is made up by the next
                if is_ours():
                    is_torn = True
                    lease.create(f"{token} {time.time()}")
                    is_torn = False

    def confirm() -> None:
        with turn:
            if not is_ours():
                raise _busy(folder)

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield confirm
    finally:
        done.set()
        renewer.join()
        with suppress(OSError):  # the next run takes over a lease that is left
            if is_ours():
                lease.delete()


def locked(folder: Location) -> AbstractContextManager[Confirm]:
    if isinstance(folder, LocalLocation):
        return _file_lock(folder)
    assert isinstance(folder, HadoopLocation)
    return _lease(folder)
