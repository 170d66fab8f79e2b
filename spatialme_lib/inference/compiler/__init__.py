"""From a PyMC model to something that nutpie can sample.

nutpie's own route, through numba, takes tens of seconds for each of the book's models, and most
of that again in every new process. Their graphs use few kinds of operation and fixed shapes, so
they translate to a page of C that compiles in about a second and is kept on disk. A model with
any other operation, or a machine without a C compiler, takes the numba route.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import Mode

from spatialme_lib.inference.compiler.kernel import UntranslatableError
from spatialme_lib.inference.compiler.native import NativeModel, for_nutpie
from spatialme_lib.inference.compiler.portable import compile_numba
from spatialme_lib.inference.compiler.program import Program, split

__all__ = ["Program", "UntranslatableError", "compile_model", "log_density"]


def compile_model(
    model: pm.Model, names: Sequence[str], reshape: bool = True, backend: str = "auto"
) -> tuple[Any, str]:
    """The nutpie model, with variables `out_0`, `out_1`, ..., and the backend that made it."""
    with pytensor.config.change_flags(traceback__limit=0):  # a stack for each node is slow
        if backend != "numba":
            try:
                return for_nutpie(_native(model, names, reshape)), "c"
            except UntranslatableError:
                if backend == "c":
                    raise
        return compile_numba(Program.of(model, names, reshape)), "numba"


def log_density(model: pm.Model) -> Callable[[np.ndarray], np.ndarray]:
    """The log-density of rows of points: the free variables in order, on PyMC's own scales."""
    try:
        with pytensor.config.change_flags(traceback__limit=0):
            native = _native(model, [], reshape=False)
        return lambda points: np.array([native.logp_and_gradient(each)[0] for each in points])
    except UntranslatableError:
        program = Program.of(model, [], reshape=False)
        plain = pytensor.function(program.inputs, program.logp, mode=Mode("py", None))
        return lambda points: np.array([plain(*split(each, program.shapes)) for each in points])


def _native(model: pm.Model, names: Sequence[str], reshape: bool) -> NativeModel:
    """A builder's model keeps its translation, for as long as only its data's values change."""
    kept, key = getattr(model, "compiled", {}), (tuple(names), reshape, *model.named_vars)
    if key in kept and (native := kept[key].refreshed()):
        return native
    kept[key] = NativeModel.of(Program.of(model, names, reshape))
    return kept[key]
