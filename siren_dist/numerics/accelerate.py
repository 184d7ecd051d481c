"""The Numba settings of every kernel, and the folder that keeps their compiled code.

Numba's own cache sits beside the source, which fails in a read-only install and can crash on NFS, and it
misses a change in a kernel that another file calls. So the cache goes to a private folder on the node's own
disk (``SIREN_DIST_CACHE`` overrides it), under a key made from every source file of the package.
"""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_PACKAGE = Path(__file__).parents[1]
# All of fastmath but "nnan" and "ninf": a log-likelihood of minus infinity is an ordinary value.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


@functools.cache
def cache_folder() -> Path:
    """A writable folder for compiled code, which only this user can have filled."""
    chosen = os.environ.get("SIREN_DIST_CACHE")
    folder = Path(chosen).expanduser() if chosen else Path(tempfile.gettempdir(), f"siren_dist-{os.getuid()}")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if folder.lstat().st_uid == os.getuid() and os.access(folder, os.W_OK):
            return folder
    except OSError:
        pass
    return Path(tempfile.mkdtemp(prefix="siren_dist-"))


@functools.cache
def source_key() -> str:
    """A kernel compiles in constants and functions from anywhere, so any changed file changes the key."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:16]


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    # Numba reads the folder when it wraps a function, so other packages keep their own.
    settings = vars(numba.config)
    outer = settings["CACHE_DIR"]
    settings["CACHE_DIR"] = str(cache_folder() / f"numba-{source_key()}")
    # LLVM merges every kernel into its callers. A call that stayed would reach one copy of the callee in the process
    # that compiled it and another in one that read the cache, and the two may round differently.
    options |= {"forceinline": True, "cache": True, "nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    try:
        return numba.njit(**options)(function)
    finally:
        settings["CACHE_DIR"] = outer


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, for one thread."""
    return _compile(function)


def inline_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `kernel`, for a small function that must vanish into its caller's loop."""
    return _compile(function, inline="always")


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `kernel`, for one that allocates nothing: it counts no references."""
    return _compile(function, _nrt=False)
