"""CHOLMOD, through either interface of scikit-sparse."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.linalg.libraries import Singular

log = logging.getLogger(__name__)


@cache
def cholmod_problem() -> str | None:
    """Why CHOLMOD cannot be used, or None if it can."""
    try:
        module = import_module("sksparse.cholmod")
    except (ImportError, OSError) as error:
        reason = f"scikit-sparse cannot be imported ({error})"
    else:
        if hasattr(module, "analyze") or hasattr(module, "CholeskyFactor"):
            return None
        reason = "this scikit-sparse has the interface of neither 0.4 nor 0.5"
    log.info("CHOLMOD is not used: %s", reason)
    return f"{reason}; install SuiteSparse, then: pip install 'scikit-sparse<0.6' (extra 'cholmod')"


class Cholmod:
    """Supernodal Cholesky, or simplicial LDLᵀ if not `definite`, given the upper triangle."""

    name = "cholmod"

    def __init__(self, definite: bool, entries: float) -> None:
        self._library = import_module("sksparse.cholmod")
        self._definite, self._is_old = definite, hasattr(self._library, "analyze")
        self._long = 3 * entries > np.iinfo(np.int32).max  # its supernodes are padded
        self._factor: Any = None

    def factor(self, matrix: Sparse) -> None:
        lower = (sparse.csc_matrix if self._is_old else sparse.csc_array)(matrix.T)
        if self._long:  # the type of the indices selects the library's variant
            lower.indices = lower.indices.astype(np.int64)
            lower.indptr = lower.indptr.astype(np.int64)
        mode = "supernodal" if self._definite else "simplicial"
        with self._translated_errors():
            if self._is_old:
                if self._factor is None:
                    self._factor = self._library.analyze(lower, mode=mode)
                self._factor.cholesky_inplace(lower)
            else:
                if self._factor is None:
                    self._factor = self._library.CholeskyFactor(lower, supernodal_mode=mode)
                self._factor.factorize(lower, ldl=not self._definite)

    def solve(self, rhs: Vector) -> Vector:
        if self._is_old:
            return np.asarray(self._factor(rhs))
        try:
            with self._translated_errors():
                return np.asarray(self._factor.solve(rhs))
        except Singular:  # 0.5 says so only now; callers check every residual
            return np.full(len(rhs), np.nan)

    @contextmanager
    def _translated_errors(self) -> Iterator[None]:
        library = self._library
        too_large = library.CholmodTooLargeError if self._is_old else library.CholmodOverflowError
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", library.CholmodWarning)
                yield
        except (library.CholmodOutOfMemoryError, too_large) as error:
            raise MemoryError(f"CHOLMOD: {error}") from error
        except library.CholmodError as error:
            raise Singular(str(error)) from error
