"""Writing a file whole or not at all."""

import errno
import os
import shutil
import stat
import uuid
from pathlib import Path

FilePath = str | os.PathLike[str]

_WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def _is_read_only(path: Path) -> bool:
    # The mode is looked at too, since the system lets an administrator write anywhere.
    return not (path.stat().st_mode & _WRITE_BITS and os.access(path, os.W_OK))


def require_writable(path: FilePath, *, folder: bool = False) -> None:
    """Raise now the ``OSError`` that writing to ``path`` would raise after the work.

    With ``folder``, the path is a folder for files, which will be made if it does not exist.
    """
    named = Path(path).expanduser()
    target = named.resolve()
    if folder:
        home = next(each for each in (target, *target.parents) if each.exists())
    elif named.is_dir():
        raise OSError(errno.EISDIR, "It is a folder", str(path))
    elif named.exists() and _is_read_only(named):
        raise OSError(errno.EACCES, "It is read-only, and was not replaced", str(path))
    elif named.exists() and not named.is_file():
        return  # a device or a pipe is written to in place
    else:
        home = target.parent
    if not home.exists():
        raise OSError(errno.ENOENT, "Its folder does not exist", str(path))
    if not home.is_dir():
        raise OSError(errno.ENOTDIR, f"{home.name} is a file, not a folder", str(path))
    if _is_read_only(home):
        raise OSError(errno.EACCES, "Its folder is read-only", str(path))


def write_atomically(path: FilePath, content: str | bytes) -> Path:
    """Write beside the target and rename, so that a failure leaves the old file as it was."""
    require_writable(path)
    named = Path(path).expanduser()
    data = content.encode("utf-8") if isinstance(content, str) else content
    if named.exists() and not named.is_file():
        named.write_bytes(data)  # a device or a pipe must not be replaced
        return named
    target = named.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(named)) from None
    finally:
        draft.unlink(missing_ok=True)
    return named
