"""The Numba settings of every kernel. `cache` keeps their compiled code between runs."""

import functools
import gc
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.registry import CPUDispatcher

from siren_dist.numerics.cache import KernelCache

_SETTINGS: dict[str, Any] = {
    # LLVM merges every kernel into its callers. A call that stayed would reach one copy of the callee in the process
    # that compiled it and another in one that read the cache, and the two may round differently.
    "forceinline": True,
    "nogil": True,
    # All of fastmath but "nnan" and "ninf": a log-likelihood of minus infinity is an ordinary value.
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
    "error_model": "numpy",
    "nopython": True,
    "no_cfunc_wrapper": True,
}


@functools.cache
def source_key() -> str:
    """It changes with any source file of the package."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:16]


class _Kernel(CPUDispatcher):
    """What Python calls. Other kernels call `inner`, which reads no Python object, and so compiles sooner."""

    inner: Any

    @property
    def _numba_type_(self) -> Any:
        return numba.typeof(self.inner)


class _PauseGarbageCollector(event.Listener):
    """A compiler makes millions of objects, which Python would search for garbage again and again."""

    def __init__(self) -> None:
        self._was_enabled: list[bool] = []  # Numba compiles in one thread at a time

    def on_start(self, _: event.Event) -> None:
        self._was_enabled.append(gc.isenabled())
        gc.disable()

    def on_end(self, _: event.Event) -> None:
        if self._was_enabled.pop():
            gc.enable()


event.register("numba:compile", _PauseGarbageCollector())


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    dispatcher: Any = _Kernel(function, locals={}, targetoptions=_SETTINGS | options)
    dispatcher._cache = KernelCache(function, options)  # where cache=True puts Numba's own
    options = options | {"no_cpython_wrapper": True}
    dispatcher.inner = numba.jit(**(_SETTINGS | options))(function)
    dispatcher.inner._cache = KernelCache(function, options)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, for one thread."""
    return _compile(function)


def inline_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `kernel`, for a small function that must vanish into its caller's loop."""
    return _compile(function, inline="always")


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `kernel`, for one that allocates nothing: it counts no references."""
    return _compile(function, _nrt=False)
