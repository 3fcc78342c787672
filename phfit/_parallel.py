"""Running independent tasks through joblib or in threads, with a bar for whoever is watching."""

import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import TypeVar

import joblib
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADS = ContextVar("threads", default=1)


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


def _started(
    task: Callable[[Item], Result], items: list[Item], n_jobs: int | None
) -> Generator[Result, None, None]:
    try:
        pool = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        # multiprocessing returns all results at once, and its plain pickle takes no closure.
        pool = joblib.Parallel(n_jobs=n_jobs)
        task = joblib.wrap_non_picklable_objects(task)
    yield from pool(joblib.delayed(task)(item) for item in items)


def run_all(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    n_jobs: int | None,
    label: str = "",
    progress: bool | None = False,
) -> list[Result]:
    """Apply ``task`` to each item, in order. Tasks carry their own seeds."""
    items, results = list(items), []
    with progress_bar(len(items), label, progress) as bar, warnings.catch_warnings():
        # Closing the generator is what stops the workers on Ctrl-C; joblib need not remark on it.
        warnings.filterwarnings("ignore", r"\d+ tasks ", UserWarning)
        with closing(_started(task, items, n_jobs)) as running:
            for result in running:
                results.append(result)
                bar.update()
    return results


@contextmanager
def threads_allowed(n_jobs: int | None) -> Iterator[None]:
    """Let ``in_threads`` use as many threads as joblib would use workers, at most one a core."""
    count = 1 if n_jobs == 1 else joblib.effective_n_jobs(n_jobs)
    token = _THREADS.set(1 if count == 1 else min(count, joblib.cpu_count()))
    try:
        yield
    finally:
        _THREADS.reset(token)


def thread_count() -> int:
    """How many threads are allowed here."""
    return _THREADS.get()


def in_threads(task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply ``task`` to each item, in order, for work that releases the interpreter's lock.

    The numbers are the same for any count of threads, so long as the items are.
    """
    items = list(items)
    if (count := min(thread_count(), len(items))) <= 1:
        return [task(item) for item in items]
    pool = ThreadPoolExecutor(count)
    try:
        return list(pool.map(task, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C need not wait
