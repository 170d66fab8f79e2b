"""From a PyMC model to compiled functions for its density and its stored values.

nutpie's own route, through numba, takes tens of seconds for each of the book's models, and much
of that again in every new process. Their graphs use few kinds of operation and fixed shapes, so
they translate to a page of C that compiles in about a second and is kept on disk. A model takes
the numba route if it has any other operation, if its C fails a comparison with PyTensor, or if
the machine has no C compiler.
"""

import gc
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor

from spatialme_fast.compiler.calls import Calls
from spatialme_fast.compiler.interpreter import evaluate
from spatialme_fast.compiler.kernel import UntranslatableError
from spatialme_fast.compiler.native import NativeModel
from spatialme_fast.integration.gaussian import Integrated
from spatialme_fast.program import Program
from spatialme_lib.models import ArealModel

__all__ = ["UntranslatableError", "compile_model", "log_density"]

_KEPT: WeakKeyDictionary[pm.Model, dict[Hashable, NativeModel]] = WeakKeyDictionary()


class Compiled(NamedTuple):
    """A model whose stored values join arrays of these `shapes`."""

    calls: Calls
    backend: str
    shapes: list[tuple[int, ...]]
    program: Program
    for_nutpie: Any = None  # on the numba route, the model that owns the functions


def compile_model(
    model: pm.Model, names: Sequence[str], reshape: bool = True, backend: str = "auto"
) -> Compiled:
    """Compile a model's density, and the variables to store."""
    with _building_graphs():
        if backend != "numba":
            try:
                native = _native(model, names, reshape)
                return Compiled(native.calls, "c", native.shapes, native.program)
            except UntranslatableError:
                if backend == "c":
                    raise
        return _with_numba(Program.of(model, names, reshape))


@contextmanager
def _building_graphs() -> Iterator[None]:
    """Record no stack for each node, and look for no garbage among them. Both are slow."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with pytensor.config.change_flags(traceback__limit=0):
            yield
    finally:
        if was_collecting:
            gc.enable()


def _with_numba(program: Program) -> Compiled:
    from spatialme_fast.compiler.portable import compile_numba  # nutpie is slow to import

    at_start = evaluate(program.stored, program.at(program.initial(0)))
    model = compile_numba(program)
    addresses = model.compiled_logp_func.address, model.compiled_expand_func.address
    calls = Calls(*addresses, model.user_data, model.n_expanded)
    return Compiled(calls, "numba", [*map(np.shape, at_start)], program, model)


def log_density(model: pm.Model) -> Callable[[np.ndarray], np.ndarray]:
    """The log-density of rows of points: the sampled variables in order, on PyMC's own scales."""
    try:
        with _building_graphs():
            calls = _native(model, [], reshape=False).calls
        return lambda points: np.array([calls.logp(each)[0] for each in points])
    except UntranslatableError:
        program = Program.of(model, [], reshape=False)
        return lambda points: np.array([evaluate([program.logp], program.at(p))[0] for p in points])


def _native(model: pm.Model, names: Sequence[str], reshape: bool) -> NativeModel:
    """A builder's model keeps its translation, for as long as only its data's values change."""
    kept = _KEPT.setdefault(model, {}) if isinstance(model, ArealModel) else {}
    key = tuple(names), reshape, Integrated.of(model), *model.named_vars
    if key in kept and (native := kept[key].refreshed()):
        return native
    kept[key] = NativeModel.of(Program.of(model, names, reshape))
    return kept[key]
