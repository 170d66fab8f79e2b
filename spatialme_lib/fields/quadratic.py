"""The quadratic form x'Mx of a sparse symmetric matrix, with its gradient from the same pass."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable
from scipy import sparse


def quadratic_form(matrix: sparse.sparray, x: TensorVariable) -> TensorVariable:
    """x'Mx in time linear in the entries of M, which enter the graph as data."""
    diagonal = matrix.diagonal()
    rest = sparse.csr_array(matrix - sparse.diags_array(diagonal))
    rest.eliminate_zeros()
    form = (pytensor.shared(diagonal) * x * x).sum() if diagonal.any() else 0.0
    if not rest.nnz:
        return form
    # Every row's first entry, then every row's second: consecutive sums do not wait on each other.
    rows = np.repeat(np.arange(rest.shape[0]), np.diff(rest.indptr))
    order = np.argsort(np.arange(rest.nnz) - rest.indptr[rows], kind="stable")
    # Unsigned indices spare numba its check for negative ones.
    parts = rows.astype("uint32"), rest.indices.astype("uint32"), rest.data
    return form + _QuadraticForm()(*(pytensor.shared(part[order]) for part in parts), x)[0]


class _QuadraticForm(Op):
    """Returns x'Mx and Mx."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        return Apply(self, tensors, [pt.dscalar(), tensors[-1].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        rows, columns, values, x = inputs
        product = np.bincount(rows, values * x[columns], len(x))
        outputs[0][0], outputs[1][0] = np.asarray(x @ product), product

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        of_form, of_product = cotangents
        terms = []
        if not isinstance(of_form.type, DisconnectedType):
            terms.append(2 * of_form * outputs[1])
        if not isinstance(of_product.type, DisconnectedType):
            terms.append(self(*inputs[:3], of_product)[1])
        return [*(grad_undefined(self, k, inputs[k]) for k in range(3)), sum(terms[1:], terms[0])]

    L_op = pullback  # its name before PyTensor 3


@register_funcify_default_op_cache_key(_QuadraticForm)
def _compile(op: Op, **kwargs: Any) -> tuple[Callable[..., Any], int]:
    @numba_njit
    def kernel(rows: Any, columns: Any, values: Any, x: Any) -> Any:
        product = np.zeros(len(x))
        for entry in range(len(values)):
            product[rows[entry]] += values[entry] * x[columns[entry]]
        return np.array((product * x).sum()), product

    return kernel, 2  # raise the number when the kernel changes: it keys the disk cache
