"""The operating system's locks on files, on the file systems that have them.

NFS without its lock daemon, and Lustre as Cray systems mount it, have none. A marker file cannot
stand in, since one that a killed job left on another host could not be told from a live one.
"""

import contextlib
import errno
import sys
import tempfile
from pathlib import Path
from typing import Any

import filelock

_ENOTSUPP = 524  # Linux's internal code, which some file systems let through
_UNSUPPORTED = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, _ENOTSUPP}


def has_locks(folder: Path) -> bool:
    """Find out whether files in an existing folder can be locked, by locking a new one."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".", suffix=".tmp") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            return False
    return True


def held(
    path: Path, seconds: float, *, may_nest: bool = False
) -> contextlib.AbstractContextManager[Any]:
    """Take the lock on a file, if its folder has locks. With `may_nest`, a thread can retake it.

    Raises:
        TimeoutError: if another holds it for over so many seconds.
    """
    if not has_locks(path.parent):
        return contextlib.nullcontext()
    return filelock.FileLock(path, is_singleton=may_nest).acquire(timeout=seconds)
