"""Numba compilation: cached on disk, and announced when it really happens.

Compiled functions call no other compiled function and allocate nothing: the caller hands them their
arrays. That makes compilation three times faster, and spares the loops all reference counting.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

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

    def on_start(self, event: Any) -> None:
        if not self.announced and event.data["dispatcher"].py_func.__module__.startswith("phfit."):
            self.announced = True
            print("phfit: compiling its kernels, once; later runs use the cache.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def jit(function: Function) -> Function:
    """Compile on first call."""
    compiler: Any = numba.njit
    try:
        return compiler(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere writable to keep a cache
        return compiler(**_OPTIONS)(function)
