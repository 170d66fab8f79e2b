"""PyTensor operations as statements of a kernel. What depends on data alone is computed here."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, Op, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import subtensor
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.type import RandomType

from spatialme_fast.compiler.interpreter import perform, scalar_name
from spatialme_fast.compiler.kernel import Kernel, UntranslatableError, View, layout
from spatialme_fast.program import split
from spatialme_lib.fields.base import Value

# tests/fast/test_operations.py holds every entry of these tables to PyTensor, edges included.
_SCALAR = {
    "Neg": "-({0})",
    "Sub": "{0} - {1}",
    "TrueDiv": "{0} / {1}",
    "Reciprocal": "1 / {0}",
    "Sqr": "{0} * {0}",
    "Abs": "fabs({0})",
    "Sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "Pow": "pow({0}, {1})",
    "Switch": "{0} ? {1} : {2}",
    "Invert": "!{0}",
    "IsNan": "isnan({0}) != 0",
    "IsInf": "isinf({0}) != 0",
    "GammaLn": "log_gamma({0})",
    "Psi": "digamma({0})",
    "Maximum": "larger({0}, {1})",
    "Minimum": "-larger(-{0}, -{1})",
    "Clip": "{0} < {1} ? {1} : {0} > {2} ? {2} : {0}",
    **{name: f"{name.lower()}({{0}})" for name in ("Exp", "Log", "Log1p", "Expm1", "Sqrt", "Tanh")},
    **{name: f"{name.lower()}({{0}})" for name in ("Sigmoid", "Softplus")},
    **{"LT": "{0} < {1}", "LE": "{0} <= {1}", "GT": "{0} > {1}", "GE": "{0} >= {1}"},
    **{"EQ": "{0} == {1}", "NEQ": "{0} != {1}"},
}
_JOINED = {"Add": " + ", "Mul": " * ", "AND": " && ", "OR": " || "}
_NEUTRAL = {"Add": "(0.0)", "Mul": "(1.0)"}
_REDUCTIONS = {
    "Add": (0.0, "{0} += {1}"),
    "AND": (1.0, "{0} = {0} && {1}"),
    "OR": (0.0, "{0} = {0} || {1}"),
    "Mul": (1.0, "{0} *= {1}"),
    "Maximum": (-np.inf, "{0} = larger({0}, {1})"),
}
_SHORT = 16
# Operations that only move the elements of their first input.
_MOVES = (
    *("DimShuffle", "Reshape", "Alloc", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
    *("SpecifyShape", "ViewOp", "DisconnectedGrad", "ZeroGrad"),
)

_ANY_TYPE = (
    *(*_MOVES, "ScalarFromTensor", "TensorFromScalar", "MakeVector", "Switch", "Second"),
    *("LT", "LE", "GT", "GE", "EQ", "NEQ", "AND", "OR", "Invert", "IsNan", "IsInf"),
)


class Translator:
    """Each variable becomes a `View` if it depends on the inputs, and otherwise a number."""

    def __init__(
        self, kernel: Kernel, inputs: dict[Variable, View], arguments: set[Variable], vetted: bool
    ) -> None:
        self.kernel = kernel
        self.vetted = vetted
        self.variable = set(arguments)  # numbers that are no part of the source
        self.values: dict[Variable, Value] = dict(inputs)
        self.from_data: set[Variable] = set()
        self.stored: dict[Variable, View] = {}
        self.recipe: list[tuple[Apply, Callable[[list[Value]], list[Value]]]] = []
        self.structural: set[Variable] = set()

    def translate(self, outputs: Sequence[Variable]) -> None:
        """Add the statements that compute `outputs`."""
        for node in toposort(outputs):
            values = [self._value(each) for each in node.inputs]
            kind = _kind(node.op)
            if kind in ("Shape", "Shape_i"):
                results = perform(node, [np.broadcast_to(0.0, np.shape(_plain(values[0])))])
            elif any(isinstance(value, View) for value in values):
                results = self._rule(node, kind)(node)
            else:
                results = perform(node, values)
                if self.variable.intersection(node.inputs):
                    self.variable.update(node.outputs)
                if self.from_data.intersection(node.inputs):
                    self.from_data.update(node.outputs)
                    self.recipe.append((node, partial(perform, node)))
            self.values.update(zip(node.outputs, results, strict=True))

    def refresh(self, doubles: np.ndarray) -> bool:
        """Write the data containers' present values into a kernel's data, if the kernel still fits.

        It does not if a shape has changed, or anything that served as an index.
        """
        new = {v: v.get_value() for v in self.from_data if isinstance(v, SharedVariable)}
        if any(np.shape(value) != np.shape(self.values[v]) for v, value in new.items()):
            return False
        for node, compute in self.recipe:
            results = compute([new.get(each, self.values[each]) for each in node.inputs])
            for output, value in zip(node.outputs, results, strict=True):
                if np.shape(value) != np.shape(self.values[output]):
                    return False
                new[output] = value
        if not all(np.array_equal(new[v], self.values[v]) for v in self.structural & set(new)):
            return False
        for variable in set(self.stored) & set(new):
            doubles[self.stored[variable].positions] = new[variable]
        return True

    def _value(self, variable: Variable) -> Value:
        if variable not in self.values:
            if isinstance(variable.type, RandomType):
                raise UntranslatableError("The model draws random numbers as it goes.")
            if isinstance(variable, SharedVariable):
                self.from_data.add(variable)
                self.values[variable] = variable.get_value()
            elif isinstance(variable, Constant):
                self.values[variable] = variable.data
        return self.values[variable]

    def view(self, variable: Variable) -> View:
        """Where a translated variable is, moving it into the data if it is a number."""
        if isinstance(value := self._value(variable), View):
            return value
        if variable not in self.stored:
            array = np.asarray(value, dtype=float)
            owner = variable
            while owner.owner and _kind(owner.owner.op) == "DimShuffle":
                owner = owner.owner.inputs[0]  # a matrix and its transpose share memory
            if variable in self.from_data:
                self.stored[variable] = self.kernel.data.add("d", array, owner)
            elif not array.size or (array != array.flat[0]).any():
                self.stored[variable] = self.kernel.data.add(
                    "d", array, None if array.size > _SHORT else owner
                )
            elif variable in self.variable:
                at = self.kernel.data.add("d", np.array(array.flat[0]), owner).positions
                self.stored[variable] = View("d", np.broadcast_to(at, array.shape))
            else:
                self.stored[variable] = _literal(array.flat[0], array.shape)
        return self.stored[variable]

    def _fixed(self, variables: Sequence[Variable]) -> list[Value]:
        self.structural.update(variables)
        values = [self._value(each) for each in variables]
        if any(isinstance(value, View) for value in values):
            raise UntranslatableError("A shape or an index depends on the parameters.")
        return values

    def _rule(self, node: Apply, kind: str) -> Callable[[Apply], list[Value]]:
        # C computes in doubles. PyTensor's other types would round, wrap or saturate.
        operation = scalar_name(node) if isinstance(node.op, Elemwise | CAReduce) else kind
        dtype = node.outputs[0].type.dtype
        if dtype != "float64" and operation not in _ANY_TYPE + ("Mul",) * (dtype == "bool"):
            raise UntranslatableError(f"{node.op} gives {dtype}, not float64.")
        if isinstance(node.op, Elemwise):
            return self._elementwise
        if isinstance(node.op, CAReduce):
            return self._reduce
        rules = {
            **dict.fromkeys(_MOVES, self._move),
            **dict.fromkeys(("ScalarFromTensor", "TensorFromScalar"), self._unchanged),
            **dict.fromkeys(("CheckParameterValue", "Assert", "CheckAndRaise"), self._check),
            **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor"), self._update),
            "AdvancedIncSubtensor1": self._update,
            "MakeVector": self._stack,
            "Dot": self._dot,
            "Join": self._join,
            "Split": self._split,
            **dict.fromkeys(("_Kalman", "_Transport", "_TransportGradient"), self._call),
            **dict.fromkeys(("_Recursion", "_RecursionGradient"), self._recursion),
        }
        if kind not in rules:
            raise UntranslatableError(f"There is no C translation of {node.op}.")
        return rules[kind]

    def _elementwise(self, node: Apply) -> list[View]:
        name = scalar_name(node)
        dtype = node.outputs[0].type.dtype
        if name == "Second":  # the second input, in the shape of both
            like, value = map(self._value, node.inputs)
            shape = np.broadcast_shapes(np.shape(_plain(like)), np.shape(_plain(value)))
            if not isinstance(value, View):  # as at the start of a gradient

                def spread(inputs: list[Value]) -> list[Value]:
                    return [np.broadcast_to(inputs[1], shape).astype(dtype)]

                if node.inputs[1] in self.variable:
                    self.variable.update(node.outputs)
                if node.inputs[1] in self.from_data:
                    self.from_data.update(node.outputs)
                    self.recipe.append((node, spread))
                return spread([like, value])
            return [View(value.name, np.broadcast_to(value.positions, shape))]
        views = [self.view(each) for each in node.inputs]
        if name == "Identity" or name == "Cast":
            return views
        if name in ("AND", "OR", "Invert") and dtype != "bool":
            name = f"bitwise {name}"
        if name in _NEUTRAL:
            return [self._joined(name, views)]
        if name in _JOINED:
            template = _JOINED[name].join(f"{{{k}}}" for k in range(len(views)))
        elif name in _SCALAR:
            template = _SCALAR[name]
        else:
            raise UntranslatableError(f"There is no C translation of {name}.")
        return [self.kernel.map(template, *views)]

    def _joined(self, name: str, views: list[View]) -> View:
        """A sum or a product, without the terms that change nothing."""
        shape = np.broadcast_shapes(*(view.shape for view in views))
        found, *more = [view for view in views if view.name != _NEUTRAL[name]] or views[:1]
        if more:
            template = _JOINED[name].join(f"{{{k}}}" for k in range(len(more) + 1))
            found = self.kernel.map(template, found, *more)
        return View(found.name, np.broadcast_to(found.positions, shape))

    def _reduce(self, node: Apply) -> list[View]:
        name = scalar_name(node)
        if name not in _REDUCTIONS or (
            name in ("AND", "OR") and node.outputs[0].type.dtype != "bool"
        ):
            raise UntranslatableError(f"There is no C translation of {node.op}.")
        view = self.view(node.inputs[0])
        axes = tuple(range(len(view.shape)) if node.op.axis is None else node.op.axis)
        return [self._accumulate(*_REDUCTIONS[name], axes, view)]

    def _accumulate(self, start: float, template: str, axes: tuple[int, ...], *views: View) -> View:
        shape = np.broadcast_shapes(*(view.shape for view in views))
        total = self.kernel.new(tuple(1 if axis in axes else n for axis, n in enumerate(shape)))
        self.kernel.write(total, "{0} = {1}", _literal(start))
        self.kernel.write(total, template, *views)
        return View(total.name, total.positions.squeeze(axes))

    def _dot(self, node: Apply) -> list[View]:
        left, right = map(self.view, node.inputs)
        if min(len(left.shape), len(right.shape)) < 2:
            raise UntranslatableError("Only products of matrices are translated.")
        left = View(left.name, left.positions[..., :, :, None])
        right = View(right.name, right.positions[..., None, :, :])
        inner = max(len(left.shape), len(right.shape)) - 2
        full = np.broadcast_shapes(left.shape, right.shape)
        shape = (*full[:inner], full[-1])
        both = (left, right)

        def parts(at: Value) -> list[View]:
            return [View(v.name, np.broadcast_to(v.positions, full)[at]) for v in both]

        # Short axes are written out, which leaves single loops that fuse and vectorise.
        if full[inner] <= _SHORT:
            terms = range(full[inner])
            template = " + ".join(f"{{{2 * k}}} * {{{2 * k + 1}}}" for k in terms)
            return [self.kernel.map(template, *(v for k in terms for v in parts(np.s_[..., k, :])))]
        if np.prod(shape) <= _SHORT:
            result = self.kernel.new(shape)
            for at in np.ndindex(shape):
                total = self._accumulate(
                    0.0, "{0} += {1} * {2}", (0,), *parts((*at[:-1], slice(None), at[-1]))
                )
                self.kernel.write(
                    View(result.name, np.asarray(result.positions[at])), "{0} = {1}", total
                )
            return [result]
        return [self._accumulate(0.0, "{0} += {1} * {2}", (inner,), left, right)]

    def _move(self, node: Apply) -> list[View]:
        view = self.view(node.inputs[0])
        (moved,) = perform(node, [view.positions.astype(float), *self._fixed(node.inputs[1:])])
        positions = np.asarray(moved).astype(int)
        if _kind(node.op) == "Alloc":  # keep the zero strides, which mark repeated elements
            positions = np.broadcast_to(view.positions, positions.shape)
        moved = View(view.name, positions)
        return [self.kernel.gathered(moved)]

    def _unchanged(self, node: Apply) -> list[View]:
        return [self.view(node.inputs[0])]

    def _check(self, node: Apply) -> list[View]:
        for condition in node.inputs[1:]:
            holds = self._value(condition)
            if not self.vetted and (isinstance(holds, View) or not holds):
                raise UntranslatableError(f"Only PyTensor can raise the error of {node.op}.")
            self.kernel.write(View("valid", layout(())), "{0} = {0} && {1}", self.view(condition))
        return self._unchanged(node)

    def _update(self, node: Apply) -> list[View]:
        if getattr(node.op, "ignore_duplicates", False):
            raise UntranslatableError(f"There is no C translation of {node.op}.")
        base, values = map(self.view, node.inputs[:2])
        result = self.kernel.new(base.shape)
        reader = getattr(subtensor, _kind(node.op).replace("Inc", ""))
        read = reader(node.op.idx_list) if "idx_list" in reader.__props__ else reader()
        (chosen,) = perform(
            read.make_node(node.inputs[0], *node.inputs[2:]),
            [result.positions.astype(float), *self._fixed(node.inputs[2:])],
        )
        if node.op.set_instead_of_inc and len(np.unique(chosen)) < np.size(chosen):
            raise UntranslatableError("An element is set twice, and the order would matter.")
        target = View(result.name, np.asarray(chosen).astype(int))
        adds_to_vector = not node.op.set_instead_of_inc and len(base.shape) == 1
        if adds_to_vector and (sums := self.kernel.sums_by_position(target, values)):
            return [self._joined("Add", [base, sums])]
        self.kernel.write(result, "{0} = {1}", base)
        self.kernel.write(
            target, "{0} = {1}" if node.op.set_instead_of_inc else "{0} += {1}", values
        )
        return [result]

    def _stack(self, node: Apply) -> list[View]:
        result = self.kernel.new((len(node.inputs),))
        for k, each in enumerate(node.inputs):
            self.kernel.write(View(result.name, np.asarray(k)), "{0} = {1}", self.view(each))
        return [result]

    def _join(self, node: Apply) -> list[View]:
        first = len(node.inputs) - sum(each.type.ndim > 0 for each in node.inputs)  # after any axis
        views = [self.view(each) for each in node.inputs[first:]]
        numbers = split(np.arange(sum(v.positions.size for v in views)), [v.shape for v in views])
        (order,) = perform(node, [*self._fixed(node.inputs[:first]), *(1.0 * n for n in numbers)])
        result = self.kernel.new(order.shape)
        places = result.positions.ravel()[np.argsort(order, axis=None)]
        for view, part in zip(views, numbers, strict=True):
            self.kernel.write(View(result.name, places[part]), "{0} = {1}", view)
        return [result]

    def _split(self, node: Apply) -> list[View]:
        view = self.view(node.inputs[0])
        parts = perform(node, [view.positions.astype(float), *self._fixed(node.inputs[1:])])
        return [View(view.name, part.astype(int)) for part in parts]

    def _call(self, node: Apply) -> list[View]:
        """An operation that is written out in a header, with its inputs and outputs end to end."""
        kind = _kind(node.op)
        views = [self.view(each) for each in node.inputs[kind != "_Kalman" :]]
        given = [view.shape for view in views]
        if kind == "_Kalman":
            (periods,) = given[-1]
            (n,) = given[2]
            shapes = [(), *given[:-1]]
            call = f"kalman({periods}, {n}, "
            scratch = 10 * (periods + 1) * n
        else:
            (table,) = self._fixed(node.inputs[:1])
            (n,) = given[-1]
            scratch = 0
            shapes = [() if k is None else given[k - 1] for k in node.op.like]
            name = "transport" if kind == "_Transport" else "transport_gradient"
            at = self.kernel.table(table).positions[0]
            call = f"{name}({n}, {table[n]}, {len(table)}, k + {at}, "
        packed = self.kernel.new((sum(map(prod, given)),))
        for view, part in zip(views, split(packed.positions, given), strict=True):
            self.kernel.write(View(packed.name, part), "{0} = {1}", view)
        result = self.kernel.call(call, packed, sum(map(prod, shapes)) + scratch)
        return [View(result.name, part) for part in split(result.positions, shapes)]

    def _recursion(self, node: Apply) -> list[View]:
        """The same for one that reads its constant weights in place."""
        earlier, weights = self._fixed(node.inputs[:2])
        n, m = earlier.shape
        packed = self.kernel.new((2 * len(earlier),))
        for each, part in zip(node.inputs[2:], np.split(packed.positions, 2), strict=True):
            self.kernel.write(View(packed.name, part), "{0} = {1}", self.view(each))
        k = self.kernel.table(earlier.ravel()).positions[0]
        d = self.kernel.data.add("d", weights.ravel()).positions[0]
        name = "recursion" if _kind(node.op) == "_Recursion" else "recursion_gradient"
        return [self.kernel.call(f"{name}({n}, {m}, k + {k}, d + {d}, ", packed, n)]


def _kind(op: Op) -> str:
    """The operation's class name. A matrix product is a batched `Dot`."""
    return "Dot" if type(getattr(op, "core_op", None)).__name__ == "Dot" else type(op).__name__


def _plain(value: Value) -> Value:
    return value.positions if isinstance(value, View) else value


def _literal(value: float, shape: tuple[int, ...] = ()) -> View:
    text = repr(float(value)).replace("inf", "INFINITY").replace("nan", "NAN")
    return View(f"({text})", np.broadcast_to(0, shape))
