"""The numba route: any model that nutpie can compile, once per structure in each process."""

import warnings
from dataclasses import replace

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba import NumbaPerformanceWarning
from nutpie.sample import CompiledModel
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import toposort

from spatialme_fast.compiler.interpreter import evaluate
from spatialme_fast.program import Program, rebuild, split

_compiled: list[tuple[list[Variable], list[Variable], CompiledModel]] = []


def compile_numba(program: Program) -> CompiledModel:
    """The nutpie model of a program, reusing one that differs only in its data."""
    point = pt.tensor(shape=(program.size,))
    outputs = rebuild([program.logp, *program.stored], program.at(point))
    data, outputs = _precompute(point, outputs, program.arguments)
    inputs = [point, *data]
    compiled = next((c for *known, c in _compiled if _same(inputs, outputs, *known)), None)
    if compiled is None:
        compiled = _compile(point, outputs)
        _compiled.append((inputs, outputs, compiled))
    # Simplification may have removed an input, and nutpie refuses names that it does not know.
    needed = {v.name for f in (compiled.logp_func, compiled.expand_func) for v in f.get_shared()}
    compiled = replace(compiled, initial_point_func=program.initial)
    return compiled.with_data(**{d.name: d.get_value() for d in data if d.name in needed})


def _same(
    inputs: list[Variable], outputs: list[Variable], others: list[Variable], theirs: list[Variable]
) -> bool:
    return (
        [each.type for each in inputs] == [each.type for each in others]
        and len(outputs) == len(theirs)
        and equal_computations(outputs, theirs, inputs, others)
    )


def _compile(point: Variable, outputs: list[Variable]) -> CompiledModel:
    with pm.Model(model=None) as model:
        logp, *stored = rebuild(outputs, {point: pm.Flat("point", shape=point.type.shape)})
        pm.Potential("logp", logp)
        pm.Deterministic("out", pt.concatenate([1.0 * each.ravel() for each in stored]))
    with warnings.catch_warnings():
        # Hints about speed, on which a user of this library cannot act.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", "Numba will use object mode")
        warnings.filterwarnings("ignore", category=NumbaPerformanceWarning)
        return nutpie.compile_pymc_model(model)


def _precompute(
    point: Variable, outputs: list[Variable], arguments: set[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """Replace each largest subgraph that depends on data alone by its value."""
    moving = {point}
    from_data = set(arguments)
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
    values = evaluate(list(edge), {})
    data, views = _pack(dict(zip(edge, map(np.asarray, values), strict=True)))
    return data, rebuild(outputs, views)


def _pack(values: dict[Variable, np.ndarray]) -> tuple[list[Variable], dict[Variable, Variable]]:
    """One input for each dtype: nutpie's compile time grows steeply with their number."""
    data: list[Variable] = []
    views: dict[Variable, Variable] = {}
    for dtype in sorted({value.dtype.name for value in values.values()}):
        members = {key: value for key, value in values.items() if value.dtype == dtype}
        flat = np.concatenate([value.ravel() for value in members.values()])
        data.append(pytensor.shared(flat, name=f"data_{dtype}", shape=flat.shape))
        parts = split(data[-1], [value.shape for value in members.values()])
        views.update(zip(members, parts, strict=True))
    return data, views
