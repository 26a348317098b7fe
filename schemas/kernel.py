"""The one way in which hot loops are compiled."""

import os
import tempfile
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}


class _QuickCache(FunctionCache):
    """numba's own cache first loads the whole compiler, and scipy: half a second that cached code never needs."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


def kernel(function: Function) -> Function:
    """Compiles on first call and caches. Call only kernels of the same file: the cache misses edits elsewhere."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    try:
        compiled._cache = _QuickCache(function)
    except RuntimeError:  # Neither the install nor the home folder can be written.
        numba.config.CACHE_DIR = _private_cache_folder()  # type: ignore[attr-defined]
        compiled._cache = _QuickCache(function)
    return cast(Function, compiled)


def subkernel(function: Function) -> Function:
    """For a function that only kernels call. It compiles faster, since it needs no wrapper for Python."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def _private_cache_folder() -> str:
    """The cache holds machine code, so a folder that someone else owns is never used."""
    folder = os.path.join(tempfile.gettempdir(), f"slipmend-kernels-{os.getuid()}")
    os.makedirs(folder, mode=0o700, exist_ok=True)
    return folder if os.lstat(folder).st_uid == os.getuid() else tempfile.mkdtemp(prefix="slipmend-kernels-")
