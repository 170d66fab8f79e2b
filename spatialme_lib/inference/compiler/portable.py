"""The numba route: any model that nutpie can compile, once per structure in each process."""

import warnings
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba import NumbaPerformanceWarning
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import Variable
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import toposort

from spatialme_lib.inference.compiler.program import Program, rebuild, split

_compiled: list[tuple[list[Any], list[Any], Any]] = []


def compile_numba(program: Program) -> Any:
    """The nutpie model of a program, reusing one that differs only in its data."""
    point = pt.tensor(shape=(program.size,))
    parts = dict(zip(program.inputs, split(point, program.shapes), strict=True))
    data, outputs = _precompute(point, rebuild([program.logp, *program.stored], parts))
    inputs = [point, *data]
    compiled = next((c for *known, c in _compiled if _same(inputs, outputs, *known)), None)
    if compiled is None:
        compiled = _compile(point, outputs)
        _compiled.append((inputs, outputs, compiled))
    # Simplification may have removed an input, and nutpie refuses names that it does not know.
    needed = {v.name for f in (compiled.logp_func, compiled.expand_func) for v in f.get_shared()}
    return compiled.with_data(**{d.name: d.get_value() for d in data if d.name in needed})


def _same(inputs: list[Any], outputs: list[Any], others: list[Any], theirs: list[Any]) -> bool:
    return (
        [each.type for each in inputs] == [each.type for each in others]
        and len(outputs) == len(theirs)
        and equal_computations(outputs, theirs, inputs, others)
    )


def _compile(point: Any, outputs: list[Any]) -> Any:
    with pm.Model(model=None) as model:
        logp, *stored = rebuild(outputs, {point: pm.Flat("point", shape=point.type.shape)})
        pm.Potential("logp", logp)
        for k, value in enumerate(stored):
            pm.Deterministic(f"out_{k}", value)
    with warnings.catch_warnings():
        # Hints about speed, on which a user of this library cannot act.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", "Numba will use object mode")
        warnings.filterwarnings("ignore", category=NumbaPerformanceWarning)
        return nutpie.compile_pymc_model(model)


def _precompute(point: Variable, outputs: list[Any]) -> tuple[list[Any], list[Any]]:
    """Replace each largest subgraph that depends on data alone by its value."""
    moving, from_data = {point}, set()
    edge: dict[Variable, None] = {}

    def is_data(variable: Variable) -> bool:
        return variable in from_data or isinstance(variable, SharedVariable)

    for node in toposort(outputs):
        if any(each in moving for each in node.inputs):
            moving.update(node.outputs)
            edge.update(dict.fromkeys(filter(is_data, node.inputs)))
        elif any(map(is_data, node.inputs)):
            from_data.update(node.outputs)
    edge.update(dict.fromkeys(filter(is_data, outputs)))
    with np.errstate(all="ignore"):
        values = pytensor.function([], list(edge), mode=Mode(linker="py", optimizer=None))()
    data, views = _pack(dict(zip(edge, map(np.asarray, values), strict=True)))
    return data, rebuild(outputs, views)


def _pack(values: dict[Variable, np.ndarray]) -> tuple[list[Any], dict[Variable, Any]]:
    """One input for each dtype: nutpie's compile time grows steeply with their number."""
    data: list[Any] = []
    views: dict[Variable, Any] = {}
    for dtype in sorted({value.dtype.name for value in values.values()}):
        members = {key: value for key, value in values.items() if value.dtype == dtype}
        flat = np.concatenate([value.ravel() for value in members.values()])
        data.append(pytensor.shared(flat, name=f"data_{dtype}", shape=flat.shape))
        parts = split(data[-1], [value.shape for value in members.values()])
        views.update(zip(members, parts, strict=True))
    return data, views
