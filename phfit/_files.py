"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path

FilePath = str | os.PathLike[str]


def write_atomically(path: FilePath, content: str | bytes) -> Path:
    """Write beside the target and rename, so that a failure leaves the old file as it was."""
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
