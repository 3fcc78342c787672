"""The cost of the default report: as a command on a small table, and on a million rows."""

import io
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.common import header, row

ROOT = Path(__file__).parents[1]
EARLIER_RELEASE = "d8b4412"
_MILLION_ROWS = """
import time, warnings
import phfit
from benchmarks.common import FIVE_PHASES, censored_sample

warnings.simplefilter("ignore")
phfit.compare(censored_sample(FIVE_PHASES, 300), max_phases=2).to_html()
frame = censored_sample(FIVE_PHASES, 1_000_000)
start = time.process_time()
phfit.CoxianFitter(5).fit(frame)
middle = time.process_time()
size = len(phfit.compare(frame).to_html().encode())
print(middle - start, time.process_time() - middle, size)
"""


def _python(arguments: list[str], folder: Path) -> tuple[float, float, str]:
    """A new process's elapsed and processor seconds, and what it printed."""

    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    # A warm run finds its byte code, as after an installation.
    unset = ("PYTHONDONTWRITEBYTECODE", "PYTHONPATH")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    start, before = time.perf_counter(), used()
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - start, used() - before, done.stdout


def command(repeats: int = 3) -> None:
    """`phfit report datasets/vhf.csv` against `import pandas`, as whole processes by turns."""
    with tempfile.TemporaryDirectory() as folder:
        report = ["-m", "phfit", "report", "datasets/vhf.csv", "-o", f"{folder}/page.html"]
        commands = {
            "import pandas": ["-c", "import pandas"],
            "The VHF report": report,
            "The same, with --no-baseline": [*report, "--no-baseline"],
        }
        _python(report, ROOT)
        rounds = [[_python(c, ROOT)[:2] for c in commands.values()] for _ in range(repeats)]
    medians = [
        [statistics.median(seconds) for seconds in zip(*runs, strict=True)]
        for runs in zip(*rounds, strict=True)
    ]
    header("Process", "Elapsed, s", "Ratio", "Processor, s", "Ratio")
    for name, (elapsed, processor) in zip(commands, medians, strict=True):
        row(name, elapsed, elapsed / medians[0][0], processor, processor / medians[0][1])


def _unpack_earlier_release(folder: str) -> bool:
    try:
        archive = subprocess.run(
            ["git", "archive", EARLIER_RELEASE], cwd=ROOT, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):  # no git, or a checkout without history
        return False
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return True


def million_rows() -> None:
    """The default report with its page, beside the earlier release's where git has that."""
    header("Code", "Report, s", "Against today", "In five-phase fits", "Page, MB")
    with tempfile.TemporaryDirectory() as folder:
        trees = {"Today": ROOT}
        if _unpack_earlier_release(folder):
            trees[f"Release {EARLIER_RELEASE}"] = Path(folder)
        found = {
            name: [float(word) for word in _python(["-c", _MILLION_ROWS], tree)[2].split()]
            for name, tree in trees.items()
        }
    for name, (fit, report, size) in found.items():
        row(name, report, report / found["Today"][1], report / fit, size / 1e6)


def run() -> None:
    command()
    print()
    million_rows()
