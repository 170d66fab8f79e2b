"""A model as a function of the sampler's coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from spatialme_lib.models.coordinates import Coordinates


@dataclass(frozen=True)
class Program:
    """The log-density and the variables to store, in terms of unconstrained `inputs`."""

    inputs: list[Any]
    logp: Any
    stored: list[Any]

    @classmethod
    def of(cls, model: pm.Model, names: Sequence[str], reshape: bool = True) -> "Program":
        """The model's program, storing `names`; in its builder's coordinates if `reshape`."""
        moved = (getattr(model, "coordinates", None) if reshape else None) or Coordinates()
        symbolic = [*moved.values.values(), *moved.log_jacobian, *(model[name] for name in names)]
        valued = iter(model.replace_rvs_by_values(symbolic))
        swaps = {model.rvs_to_values[rv]: next(valued) for rv in moved.values}
        logp = sum((next(valued) for _ in moved.log_jacobian), model.logp())

        plain = [model.rvs_to_values[rv] for rv in model.free_RVs if rv not in moved.values]
        shapes = model.eval_rv_shapes() if any(value.ndim for value in plain) else {}
        for value in plain:
            swaps[value] = pt.tensor(shape=tuple(map(int, shapes.get(value.name, ()))))
        logp, *stored = rebuild([logp, *valued], swaps)
        return cls([*moved.free, *(swaps[value] for value in plain)], logp, stored)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each input."""
        return [each.type.shape for each in self.inputs]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(map(prod, self.shapes))


def split(flat: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Consecutive parts of a vector, numeric or symbolic, in the given shapes."""
    parts, start = [], 0
    for shape in shapes:
        part = flat[start : start + prod(shape)] if shape else flat[start]
        parts.append(part.reshape(shape) if len(shape) > 1 else part)
        start += prod(shape)
    return parts


def rebuild(outputs: Sequence[Variable], swaps: Mapping[Any, Any]) -> list[Any]:
    """Copy a graph, swapping variables for expressions in which the swaps apply too."""
    done: dict[Variable, Variable] = {}

    def visit(variable: Variable) -> Variable:
        if variable not in done:
            if variable in swaps:
                done[variable] = visit(swaps[variable])
            elif variable.owner is None:
                done[variable] = variable
            else:
                inputs = [visit(each) for each in variable.owner.inputs]
                node = variable.owner
                if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
                    node = node.clone_with_new_inputs(inputs, strict=False)
                done.update(zip(variable.owner.outputs, node.outputs, strict=True))
        return done[variable]

    return [visit(output) for output in outputs]
