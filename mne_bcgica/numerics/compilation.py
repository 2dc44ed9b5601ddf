"""Compiling loops with numba, with a cache on disk wherever there can be one."""

from collections.abc import Callable
from typing import Any

import numba


def jit(**options: Any) -> Callable[[Callable], Any]:
    """Give ``numba.njit(**options)``, cached unless no folder can be written to.

    In a read-only container each process then compiles for itself.
    """

    def decorate(function: Callable) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # numba's "no locator available"
            return numba.njit(**options)(function)

    return decorate
