"""Calling a compiled model from Python."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

_SIZE = ctypes.c_uint64
_ARRAY = ctypes.c_void_p
_LOGP = ctypes.CFUNCTYPE(ctypes.c_int64, _SIZE, *[_ARRAY] * 4)
_EXPAND = ctypes.CFUNCTYPE(ctypes.c_int64, _SIZE, _SIZE, *[_ARRAY] * 3)


@dataclass(frozen=True)
class Calls:
    """The addresses of a model's two functions, which have nutpie's signatures, and their data.

    Other threads run while the functions do.
    """

    logp_address: int
    expand_address: int
    data: np.ndarray
    n_stored: int

    def logp(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-density and its gradient; minus infinity where the sampler would refuse."""
        point = np.ascontiguousarray(point, dtype=float)
        gradient = np.empty_like(point)
        density = np.empty(1)
        arrays = (each.ctypes.data for each in (point, gradient, density, self.data))
        if self._logp(len(point), *arrays):
            return -np.inf, np.zeros_like(point)
        return float(density[0]), gradient

    def stored(self, point: np.ndarray) -> np.ndarray:
        """The values of the variables to store, end to end."""
        point = np.ascontiguousarray(point, dtype=float)
        out = np.empty(self.n_stored)
        arrays = (each.ctypes.data for each in (point, out, self.data))
        self._expand(len(point), len(out), *arrays)
        return out

    @cached_property
    def _logp(self) -> Callable[..., int]:
        return _LOGP(self.logp_address)

    @cached_property
    def _expand(self) -> Callable[..., int]:
        return _EXPAND(self.expand_address)
