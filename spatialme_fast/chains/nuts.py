"""One chain of the No-U-Turn sampler. `nuts.h` makes its draws, a batch at a time."""

import ctypes
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spatialme_fast.chains.integrators import integrator_for
from spatialme_fast.chains.metric import Metric
from spatialme_fast.compiler.calls import Calls
from spatialme_fast.compiler.kernel import UntranslatableError
from spatialme_fast.compiler.toolchain import load
from spatialme_lib.errors import ConvergenceError

MAX_DEPTH = 9
STATS: dict[str, type] = {"diverging": bool, "energy": float, "logp": float}
STATS |= {"n_steps": np.uint64, "step_size": float, "depth": np.uint64}
STATS |= {"acceptance_rate": float, "halvings": np.uint64}

_BATCH = 1_000_000  # numbers
_POINTERS = ("logp", "expand", "uniform", "data", "generator", "work", "kicks", "drifts")
_METRIC = ("center", "scale", "root", "paths", "parameters")
_COUNTS = ("n", "m", "n_parameters", "n_paths", "max_depth", "max_halvings", "stages")


class Settings(ctypes.Structure):
    """The `Chain` of nuts.h.

    After each draw, the logarithm of `step` rises by `gain * (acceptance rate - target)`.
    """

    _fields_ = (
        *((name, ctypes.c_void_p) for name in (*_POINTERS, *_METRIC)),
        *((name, ctypes.c_int64) for name in (*_COUNTS, "done", "stopped")),
        *((name, ctypes.c_double) for name in ("step", "gain", "target", "climb")),
    )


class Batch(NamedTuple):
    """Consecutive draws. Their `values` are their stored values, or else their gradients."""

    points: np.ndarray
    values: np.ndarray
    stats: np.ndarray


@cache
def _library() -> ctypes.CDLL:
    return load(Path(__file__).with_suffix(".h").read_text(encoding="utf-8"))


def is_available() -> bool:
    """Whether this machine can compile the sampler."""
    try:
        _library()
    except UntranslatableError:
        return False
    return True


class Chain:
    """A chain that starts at the centre of its `metric`."""

    def __init__(self, calls: Calls, metric: Metric, rng: np.random.Generator) -> None:
        size = len(metric.center)
        self.calls = calls
        # With a stream for each use, the draws do not depend on the size of a batch.
        self.momenta, self.choices = rng.spawn(2)
        self.work = np.empty(7 * (3 * size + 1) + 4 * size * MAX_DEPTH)
        generator = self.choices.bit_generator.ctypes
        kicks, drifts = integrator_for(size)
        self.settings = Settings(
            logp=calls.logp_address,
            expand=calls.expand_address,
            uniform=ctypes.cast(generator.next_double, ctypes.c_void_p),
            data=calls.data.ctypes.data,
            generator=generator.state_address,
            work=self.work.ctypes.data,
            kicks=kicks.ctypes.data,
            drifts=drifts.ctypes.data,
            n=size,
            m=calls.n_stored,
            max_depth=MAX_DEPTH,
            stages=len(drifts),
        )
        self.use(metric)

    def use(self, metric: Metric) -> None:
        """Go on from the centre of another metric."""
        self.metric = metric  # C holds only the addresses of its arrays
        self.position = np.zeros(len(metric.center))
        for name in _METRIC:
            setattr(self.settings, name, getattr(metric, name).ctypes.data)
        self.settings.n_parameters = len(metric.parameters)
        self.settings.n_paths = len(metric.paths)

    def advance(self, count: int, values: str | None = None) -> Batch:
        """So many more draws, whose `values` may be their `"gradients"` or those `"stored"`."""
        size = len(self.position)
        points = self.momenta.standard_normal((count, size))
        width = {"gradients": size, "stored": self.calls.n_stored, None: 0}[values]
        found = np.empty((count, width))
        stats = np.empty(count, [(name, float) for name in STATS])
        wanted = [found.ctypes.data if values == each else None for each in ("gradients", "stored")]
        addresses = [self.position.ctypes.data, points.ctypes.data, *wanted, stats.ctypes.data]
        arguments = ctypes.byref(self.settings), ctypes.c_int64(count)
        if _library().advance(*arguments, *map(ctypes.c_void_p, addresses)):
            raise ConvergenceError("The model gave an error at a point that a chain had reached.")
        return Batch(points, found, stats)

    def pieces(self, count: int) -> Iterator[range]:
        """So many draws, in batches that take little memory."""
        most = max(_BATCH // max(len(self.position), self.calls.n_stored), 1)
        for first in range(0, count, most):
            yield range(first, min(first + most, count))
