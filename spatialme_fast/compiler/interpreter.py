"""Running a graph with PyTensor's Python for each operation, so that nothing is compiled."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from spatialme_lib.fields.base import Value

# PyTensor's Python does these one element at a time, and fails with over 31 terms.
_IN_NUMPY = {"Add": np.add, "Mul": np.multiply}


def evaluate(outputs: Sequence[Variable], given: Mapping[Variable, Value]) -> list[Value]:
    """A graph's values, `given` those of its inputs."""
    known = dict(given)

    def value(each: Variable) -> Value:
        if each in known:
            return known[each]
        return each.get_value() if isinstance(each, SharedVariable) else each.data

    for node in toposort(outputs, blockers=given):
        known.update(zip(node.outputs, perform(node, [*map(value, node.inputs)]), strict=True))
    return [*map(value, outputs)]


def perform(node: Apply, values: Sequence[Value]) -> list[Value]:
    """Run one operation in Python."""
    is_float = isinstance(node.op, Elemwise) and node.outputs[0].dtype == "float64"
    if is_float and len(values) > 2 and (join := _IN_NUMPY.get(scalar_name(node))):
        with np.errstate(all="ignore"):
            return [np.asarray(reduce(join, (np.asarray(each, float) for each in values)))]
    storage: dict[Variable, list[Value]] = {output: [None] for output in node.outputs}
    storage.update({each: [value] for each, value in zip(node.inputs, values, strict=True)})
    node.op.prepare_node(node, storage, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, list(values), [storage[output] for output in node.outputs])
    return [storage[output][0] for output in node.outputs]


def scalar_name(node: Apply) -> str:
    """The name of what an operation does to each element."""
    return type(node.op.scalar_op).__name__.removeprefix("Scalar")
