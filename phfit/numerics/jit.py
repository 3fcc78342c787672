"""Numba compilation: cached on disk, and announced when it really happens.

Compiled functions allocate nothing: the caller hands them their arrays. That makes compilation
three times faster, and spares the loops all reference counting. They release the interpreter's
lock, so threads run them side by side. Under NUMBA_DISABLE_JIT=1 they are plain Python.
"""

import multiprocessing
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import ParamSpec, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.dispatcher import Dispatcher

from phfit._version import __version__

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Sums may be reordered and fused, which lets them vectorise. NaN and infinity keep their meaning.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


@cache
def _announce() -> None:
    """Say that kernels are compiling, unless a mark in the cache shows that it has been said."""
    try:
        folder = FunctionCache(_compiled).cache_path
        Path(folder, f"announced-{__version__}-{numba.__version__}").touch(exist_ok=False)
    except FileExistsError:
        return
    except (OSError, RuntimeError):
        if multiprocessing.parent_process() is not None:
            return  # with nowhere to leave a mark, every worker would say it
    if sys.stderr is not None:
        print("phfit: compiling its kernels, once; later runs use the cache.", file=sys.stderr)


class _Cache(NullCache):
    """Numba's cache on disk, whose faults cost a compilation and never a fit."""

    def __init__(self, function: object) -> None:
        self._disk: FunctionCache | NullCache = NullCache()
        with suppress(RuntimeError):  # nowhere writable to keep it
            self._disk = FunctionCache(function)

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            found = self._disk.load_overload(sig, target_context)
        except (OSError, EOFError, pickle.UnpicklingError):
            found = None
            self.flush()
        if found is None:
            _announce()
        return found

    def save_overload(self, sig: object, cres: object) -> None:
        try:
            self._disk.save_overload(sig, cres)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.flush()  # its index may name a file that was not written

    def flush(self) -> None:
        with suppress(OSError):
            self._disk.flush()


@cache
def _checksum(module: str) -> int:
    """A checksum of a module's file, and of the modules from which it imports functions."""
    names, total = vars(sys.modules[module]), 0
    with suppress(KeyError, OSError):  # without a file there is no cache either
        total = zlib.crc32(Path(names["__file__"]).read_bytes())
    functions = [value for value in names.values() if isinstance(value, FunctionType | Dispatcher)]
    for source in sorted({function.__module__ for function in functions}):
        if source.startswith("phfit.") and source != module:
            total = zlib.crc32(str(_checksum(source)).encode(), total)
    return total


def _compiled(
    function: Callable[Arguments, Result], **options: bool
) -> Callable[Arguments, Result]:
    compiler: Callable[..., Callable[..., Callable[Arguments, Result]]] = numba.njit
    if vars(numba.config)["DISABLE_JIT"]:
        return np.errstate(all="ignore")(function)  # compiled code overflows in silence too
    return compiler(**_OPTIONS, **options)(function)


def jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile on first call."""
    # Numba checks only a kernel's own file, and would keep old code that it calls in another.
    function.__qualname__ += f"_{_checksum(function.__module__):08x}"
    kernel = _compiled(function)
    if isinstance(kernel, Dispatcher):
        vars(kernel)["_cache"] = _Cache(function)  # where cache=True would put numba's own
    return kernel


def inlined(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile into each kernel that calls it. Python itself must not."""
    return _compiled(function, forceinline=True, no_cpython_wrapper=True)
