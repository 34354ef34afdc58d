"""Compiling a function with Numba when it is first called, and keeping the result on disk."""

import hashlib
import logging
import pickle
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, update_wrapper
from types import FunctionType
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.memory import LIBRARY_BYTES, require_addresses
from sparsegnep.kernels.native import teach_numba

log = logging.getLogger(__name__)
Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# With NumPy's rules, a division by zero gives inf or NaN rather than an exception.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Counting references to its arrays would cost a small callee more than its work.
CALLEE_OPTIONS: dict[str, Any] = {"no_cpython_wrapper": True, "_nrt": False}
_COMPILING = threading.Lock()


def kernel(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Compile a function of arrays, numbers and named tuples of those. It runs without the GIL.

    It may call kernels that allocate nothing, and of its own file only: the cache watches no other.
    """
    return cast(Callable[Arguments, Value], _Kernel(cast(FunctionType, function), OPTIONS))


def simd_kernel(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """A kernel whose sums the compiler may regroup. It does so alike in every run."""
    options = OPTIONS | {"fastmath": {"reassoc", "contract", "nsz"}}
    return cast(Callable[Arguments, Value], _Kernel(cast(FunctionType, function), options))


def uniform(vector: Vector) -> Vector:
    """A kernel's input, always of one kind. Every other kind would be compiled for anew."""
    view = np.ascontiguousarray(vector).view()
    view.flags.writeable = False
    return view


def unsigned(indices: Vector) -> Vector:
    """The same for indices, which Numba need then not test for counting from the end."""
    return uniform(indices).view(f"u{indices.itemsize}")


class _Kernel:
    def __init__(self, function: FunctionType, options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self._function, self._options = function, options
        self._variants: dict[tuple[Any, ...], Callable[..., Any]] = {}
        self._as_callee: Any = None

    def __call__(self, *arguments: Any) -> Any:
        kinds = tuple(map(_kind, arguments))
        if kinds not in self._variants:
            require_addresses(LIBRARY_BYTES / (1 + ("numba" in sys.modules)), "compiling")
            # On a thread of its own, because LLVM's callbacks would swallow a Ctrl-C.
            with _COMPILING, ThreadPoolExecutor(1) as thread:
                if kinds not in self._variants:
                    compiling = thread.submit(_compiled, self._function, arguments, self._options)
                    self._variants[kinds] = compiling.result()
        return self._variants[kinds](*arguments)

    @property
    def _numba_type_(self) -> Any:
        """What Numba asks of a global name that another kernel calls."""
        import numba

        if self._as_callee is None:
            self._as_callee = numba.njit(**self._options, **CALLEE_OPTIONS)(self._function)
        return numba.typeof(self._as_callee)


def _kind(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value)


def _compiled(
    function: FunctionType, arguments: tuple[Any, ...], options: dict[str, Any]
) -> Callable[..., Any]:
    import numba  # slow, and small games never get here

    if numba.config.DISABLE_JIT:
        return function
    teach_numba()
    signature = tuple(map(numba.typeof, arguments))
    function = _renamed(function, f"{signature} {_platform()}")
    try:
        compiled = numba.njit(signature, cache=True, **options)(function)
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
        log.debug("the cache of %s cannot be used: %s", function.__name__, error)
        _announce("no cache can be used, so set NUMBA_CACHE_DIR to an empty folder")
        return cast(Callable[..., Any], numba.njit(signature, **options)(function))
    if compiled.stats.cache_misses:
        _announce("later runs will find them ready")
    return cast(Callable[..., Any], compiled)


def _renamed(function: FunctionType, variant: str) -> FunctionType:
    """Numba numbers a function's cache files, and processes that compile at once can mix them up.

    So each variant is a function of its own, with a single file.
    """
    copy = FunctionType(function.__code__, function.__globals__, function.__name__)
    digest = hashlib.sha256(variant.encode()).hexdigest()[:12]
    copy.__qualname__ = f"{function.__qualname__}_{digest}"
    return copy


@cache
def _platform() -> str:
    """Nodes of different kinds may share one installation."""
    import numba
    from llvmlite import binding

    processor = binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    return f"{numba.__version__} {processor}"


@cache
def _announce(outlook: str) -> None:
    log.warning("Compiling kernels for large games, which takes some seconds; %s.", outlook)
