"""Denied permissions and full quotas in plain words, which Spark gives as a Java stack trace."""

import errno
import getpass
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from cmc_spark.errors import InputError

_DENIED = re.compile(r'Permission denied: user=([^,]+), access=(\w+), inode="([^"]*)"')
_DENIED_ELSEWHERE = re.compile(
    r"AccessDeniedException: (\S+?):?(?:\s|$)|(/\S+) \(Permission denied"
)
_FULL = re.compile(r"The (DiskSpace|NameSpace) quota .*?of (?:directory )?(/.*?) is exceeded")


def _whole_text(error: BaseException | None) -> str:
    if error is None:
        return ""
    return f"{error}\n{getattr(error, '_origin', '')}\n{_whole_text(error.__cause__)}"


def _user() -> str:
    try:
        return os.environ.get("HADOOP_USER_NAME") or getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return str(os.getuid())


def storage_fault(error: Exception) -> Exception | None:
    """Return an error that names the path, the user and the cause, if this is such a fault."""
    text, remedy = _whole_text(error), "Grant it, or choose another path."
    if found := _DENIED.search(text):
        user, access, path = found.groups()
        return InputError(f"The user {user!r} has no {access} permission for {path}. {remedy}")
    if isinstance(error, PermissionError):
        return InputError(f"The user {_user()!r} has no permission for {error.filename}. {remedy}")
    if found := _DENIED_ELSEWHERE.search(text):
        return InputError(
            f"The user {_user()!r} has no permission for {found[1] or found[2]}. {remedy}"
        )
    if found := _FULL.search(text):
        limit = "space" if found[1] == "DiskSpace" else "files"
        cause = f"The user {_user()!r} cannot write to {found[2]}: its quota of {limit} is full."
        return OSError(errno.EDQUOT, f"{cause} Delete old runs, or ask for a larger quota.")
    return None


@contextmanager
def naming_storage_faults() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if fault := storage_fault(error):
            raise fault from error
        raise
