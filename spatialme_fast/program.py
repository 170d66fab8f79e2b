"""A model as a function of the sampler's coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable, node_rewriter, rewrite_graph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import dfs_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add, Pow
from pytensor.tensor.elemwise import Elemwise

from spatialme_fast.integration.gaussian import Integrated
from spatialme_fast.reparameterisation.coordinates import SLOPES, Coordinates
from spatialme_fast.reparameterisation.regression import choose_coordinates, is_vetted
from spatialme_lib.fields.base import Value
from spatialme_lib.models import ArealModel

try:
    from pytensor.compile.rewriting import inline_ofg_node
except ImportError:  # its module before PyTensor 3
    from pytensor.tensor.rewriting.ofg import inline_ofg_node

_SHORT = 12
_MOST_PARAMETERS = 120


@dataclass(frozen=True)
class Program:
    """The log-density and the variables to store, in terms of unconstrained `inputs`.

    Chains begin within 1 of `start`. A graph is `vetted` if the builder wrote all of it, and so
    in a stable form. Any other is made stable by PyTensor's rewrites, as PyMC would do.
    """

    inputs: list[Variable]
    logp: Variable
    stored: list[Variable]
    start: np.ndarray | float = 0.0
    vetted: bool = False

    @classmethod
    def of(cls, model: pm.Model, names: Sequence[str], reshape: bool = True) -> "Program":
        """The model's program, storing `names`; in the coordinates that suit it if `reshape`."""
        built = isinstance(model, ArealModel)
        exact = Integrated.of(model)
        moved = choose_coordinates(model, bool(exact)) if built and reshape else Coordinates()
        gone, terms = (exact.replaced, [exact.logp()]) if exact else ([], [])
        # PyMC 5 lists the observed variables again whenever it draws from the posterior predictive.
        kept = [v for v in dict.fromkeys([*model.basic_RVs, *model.potentials]) if v not in gone]
        kept = [v for v in kept if v not in moved.densities]
        terms += [*moved.log_jacobian, *moved.densities.values()]
        symbolic = [*moved.values.values(), *terms, *(model[name] for name in names)]
        valued = iter(model.replace_rvs_by_values(symbolic))
        swaps = {model.rvs_to_values[rv]: next(valued) for rv in moved.values}
        logp = sum((next(valued) for _ in terms), model.logp(kept))

        vetted = built and is_vetted(model)
        plain = [rv for rv in model.free_RVs if rv not in (*moved.values, *gone)]
        point = {} if vetted and reshape else model.initial_point(random_seed=0)
        inputs = list(moved.free)
        starts = [np.zeros(each.type.shape) for each in moved.free]
        for value in map(model.rvs_to_values.get, plain):
            starts.append(np.nan_to_num(point.get(value.name, 0.0), posinf=0, neginf=0))
            inputs.append(swaps.setdefault(value, pt.tensor(shape=np.shape(starts[-1]))))
        logp, *stored = rebuild([logp, *valued], swaps)
        if not vetted:
            logp, *stored = rewrite_graph(
                clone_replace([logp, *stored]), include=[], custom_rewrite=dfs_rewriter(_either)
            )
            stored = stored and rewritten(stored, "specialize")
            unchecked = [] if model.check_bounds else ["local_remove_check_parameter"]
            (logp,) = rewritten([logp], *unchecked)
        return cls(inputs, logp, stored, np.concatenate(starts, axis=None), vetted)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each input."""
        return [each.type.shape for each in self.inputs]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(map(prod, self.shapes))

    @property
    def is_latent(self) -> np.ndarray:
        """For each coordinate of a builder's model, whether it is that of a latent value."""
        vectors = [each.ndim > 0 and each.name != SLOPES for each in self.inputs]
        return np.repeat(vectors, [prod(shape) for shape in self.shapes])

    @property
    def parameters(self) -> np.ndarray:
        """The coordinates whose correlations the sampler learns: slopes and any short vectors."""
        sizes = [prod(shape) for shape in self.shapes]
        is_short = [size <= _SHORT for size in sizes]
        return np.flatnonzero(np.repeat(is_short, sizes) | ~self.is_latent)[:_MOST_PARAMETERS]

    @cached_property
    def arguments(self) -> set[Variable]:
        """The constants to compile as arguments, so that a refit to other data compiles nothing.

        Exponents stay, since a known power is far cheaper; so do single whole numbers.
        """
        graph = list(ancestors([self.logp, *self.stored])) if self.vetted else []
        powers = [v.owner.inputs[1] for v in graph if _is_power(v)]
        tensors = (
            v for v in graph if isinstance(v, Constant) and isinstance(v.type, pt.TensorType)
        )
        return {v for v in tensors if v.dtype == "float64" or v.data.size > 1} - set(
            ancestors(powers)
        )

    def with_gradients(self) -> list[Variable]:
        """The log-density, then its gradient by each input."""
        found = [self.logp, *pytensor.grad(self.logp, self.inputs, disconnected_inputs="ignore")]
        if self.vetted:
            return found
        return rewritten(found, "specialize", "local_check_parameter_to_ninf_switch")

    def at(self, point: Value) -> dict[Variable, Value]:
        """The inputs' parts of one vector of coordinates."""
        return dict(zip(self.inputs, split(point, self.shapes), strict=True))

    def initial(self, seed: int) -> np.ndarray:
        """A point from which a chain may start."""
        return self.start + np.random.default_rng(seed).uniform(-1, 1, self.size)


@node_rewriter([Elemwise])
def _either(graph: object, node: Apply) -> list[Variable] | None:
    """A sum of booleans is a boolean, so it means "or". Numba would count them."""
    is_sum = isinstance(node.op.scalar_op, Add) and node.outputs[0].dtype == "bool"
    return [reduce(pt.or_, node.inputs)] if is_sum else None


def _is_power(variable: Variable) -> bool:
    op = variable.owner and variable.owner.op
    return isinstance(op, Elemwise) and isinstance(op.scalar_op, Pow)


def rewritten(outputs: list[Variable], *more: str) -> list[Variable]:
    """A copy of a graph in PyTensor's canonical and stable form, with no compound operation."""
    opened = dfs_rewriter(node_rewriter([OpFromGraph])(lambda _, node: inline_ofg_node(node)))
    with pytensor.config.change_flags(cxx=""):  # or folding constants would compile C++
        return rewrite_graph(
            clone_replace(outputs),
            # Without ShapeOpt, 0 / x becomes zeros in the shape of 0 / x, and so on for ever.
            include=("ShapeOpt", "canonicalize", "stabilize", *more),
            exclude=["local_pow_to_nested_squaring"],
            custom_rewrite=opened if "specialize" in more else None,
        )


def split(flat: Value, shapes: Sequence[tuple[int, ...]]) -> list[Value]:
    """Consecutive parts of an array's last axis, numeric or symbolic, in the given shapes."""
    parts = []
    start = 0
    for shape in shapes:
        part = flat[..., start : start + prod(shape)] if shape else flat[..., start]
        parts.append(
            part.reshape((*(flat.shape[k] for k in range(flat.ndim - 1)), *shape))
            if len(shape) > 1
            else part
        )
        start += prod(shape)
    return parts


def rebuild(outputs: Sequence[Variable], swaps: Mapping[Variable, Variable]) -> list[Value]:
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
