"""Compiles hot loops with numba. Only this file and `compiler.py` use its private names, and its version is bounded.

numba's public `cache=True` would load the whole compiler and scipy in every run, which takes half a second, and would
let several processes compile the same kernel at once.
"""

import contextlib
import gc
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

from slipmend.schemas.compiler import KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

KERNELS: dict[str, Any] = {}  # those imported so far, by "module:function"
ON_CACHE_MISS: list[Callable[[], None]] = []

# Kernels allocate nothing, so they need no reference counts, which would cost more than a small view's arithmetic.
_OPTIONS: dict[str, Any] = {
    "pipeline_class": KernelCompiler,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


class _QuickCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        compiled = self._load_overload(sig, target_context)
        for callback in list(ON_CACHE_MISS) if compiled is None else ():
            callback()
        return compiled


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
    load_or_compile = compiled.compile

    def compile_once(signature: Any, *, wait: bool = True) -> Any:
        """Waits for a process that is compiling this kernel, and loads its result. Without `wait`, gives None."""
        with global_compiler_lock, _process_lock(compiled, wait) as is_free, _no_garbage_collection():
            return load_or_compile(signature) if is_free else None

    compiled.compile = compile_once
    KERNELS[f"{function.__module__}:{function.__name__}"] = compiled
    return cast(Function, compiled)


def subkernel(function: Function) -> Function:
    """For a function that only kernels call. It compiles faster, since it needs no wrapper for Python."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """The compiler makes many objects and keeps most, so collections add a tenth to its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _process_lock(compiled: Any, wait: bool) -> Iterator[bool]:
    """It only saves work, so where a file cannot be locked, the kernel counts as free."""
    with contextlib.ExitStack() as stack:
        is_free = True
        if sys.platform != "win32":
            import fcntl

            path = os.path.join(compiled.stats.cache_path, f"{compiled.__module__}.{compiled.__name__}.lock")
            try:
                fcntl.flock(stack.enter_context(open(path, "ab")), fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except OSError as error:
                is_free = not isinstance(error, BlockingIOError)
        yield is_free


def _private_cache_folder() -> str:
    """The cache holds machine code, so a folder that someone else owns is never used."""
    folder = os.path.join(tempfile.gettempdir(), f"slipmend-kernels-{os.getuid()}")
    os.makedirs(folder, mode=0o700, exist_ok=True)
    return folder if os.lstat(folder).st_uid == os.getuid() else tempfile.mkdtemp(prefix="slipmend-kernels-")
