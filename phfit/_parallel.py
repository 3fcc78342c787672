"""Running independent tasks through joblib, with a progress bar where a person is watching."""

import sys
import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import TypeVar

import joblib
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")


def _someone_is_watching() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = hasattr(ipython and ipython.get_ipython(), "kernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(total: int | None, label: str, progress: bool | None) -> tqdm:
    """A bar that by default appears after a second, and only in a terminal or a notebook."""
    if progress is None:
        return tqdm(
            total=total, desc=label, leave=False, delay=1, disable=not _someone_is_watching()
        )
    return tqdm(total=total, desc=label, leave=False, disable=not progress)


def run_all(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    n_jobs: int | None,
    label: str = "",
    progress: bool | None = False,
) -> list[Result]:
    """Apply ``task`` to each item, in order. Tasks carry their own seeds."""
    items = list(items)
    try:
        pool = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend, such as multiprocessing, that only returns all results at once
        return list(joblib.Parallel(n_jobs=n_jobs)(joblib.delayed(task)(item) for item in items))
    results = []
    with progress_bar(len(items), label, progress) as bar, warnings.catch_warnings():
        # Closing the generator is what stops the workers on Ctrl-C; joblib need not remark on it.
        warnings.filterwarnings("ignore", r"\d+ tasks ", UserWarning)
        with closing(pool(joblib.delayed(task)(item) for item in items)) as running:
            for result in running:
                results.append(result)
                bar.update()
    return results
