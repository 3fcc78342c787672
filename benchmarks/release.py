"""Running a benchmark's function on today's code and on the last release's, each in a process."""

import atexit
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
RELEASE = "94e2af0"
_CALL = """
import json, sys, warnings
from {module} import {name}
warnings.simplefilter("ignore")
print(json.dumps({name}(*json.loads(sys.argv[1]))))
"""


@cache
def _trees() -> dict[str, Path]:
    """The folders that hold a phfit: today's, and the release's where git has that."""
    command = ["git", "archive", RELEASE, "phfit", "datasets"]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):  # no git, or a checkout without history
        return {"today": ROOT}
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return {"today": ROOT, f"release {RELEASE}": Path(folder)}


def by_version(work: Callable[..., Any], *arguments: object) -> dict[str, Any]:
    """What a function returns under each version. It must use only what both of them have."""
    code, found = _CALL.format(module=work.__module__, name=work.__name__), {}
    for version, folder in _trees().items():
        done = subprocess.run(
            [sys.executable, "-c", code, json.dumps(arguments)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            stdout=subprocess.PIPE,
            check=True,
        )
        found[version] = json.loads(done.stdout)
    return found
