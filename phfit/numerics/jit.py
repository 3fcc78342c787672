"""Numba compilation: cached on disk, and announced when it really happens.

Compiled functions allocate nothing: the caller hands them their arrays. That makes compilation
three times faster, and spares the loops all reference counting. They release the interpreter's
lock, so threads run them side by side. Under NUMBA_DISABLE_JIT=1 they are plain Python.
"""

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
from numba.core import event
from numba.core.dispatcher import Dispatcher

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


class _Announcer(event.Listener):
    announced = False

    def on_start(self, event: event.Event) -> None:
        if not self.announced and event.data["dispatcher"].py_func.__module__.startswith("phfit."):
            self.announced = True
            print("phfit: compiling its kernels, once; later runs use the cache.", file=sys.stderr)

    def on_end(self, event: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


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
    try:
        return _compiled(function, cache=True)
    except RuntimeError:  # nowhere writable to keep a cache
        return _compiled(function)


def inlined(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile into each kernel that calls it. Python itself must not."""
    return _compiled(function, forceinline=True, no_cpython_wrapper=True)
