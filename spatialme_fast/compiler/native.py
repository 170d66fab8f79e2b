"""The C route: generate a model's two functions, and compile them once."""

import ctypes
import dataclasses
from math import prod
from pathlib import Path

import numpy as np
from pytensor.graph import Variable

from spatialme_fast.compiler.calls import Calls
from spatialme_fast.compiler.cheapen import applied, with_few_divisions, with_products
from spatialme_fast.compiler.interpreter import evaluate
from spatialme_fast.compiler.kernel import Data, Kernel, UntranslatableError, View, aligned
from spatialme_fast.compiler.loops import source_of
from spatialme_fast.compiler.toolchain import load
from spatialme_fast.compiler.translate import Translator
from spatialme_fast.program import Program, split
from spatialme_lib.fields.base import Value

_HEADERS = ("elementary.h", "prelude.h", "kalman.h", "cholesky.h", "recursion.h")
_CHECKS = 2

# The signatures and return codes are nutpie's: a positive code rejects the point.
_SOURCE = """{prelude}
int64_t logp(uint64_t n, const double *restrict x, double *restrict out, double *restrict density,
             const double *restrict d) {{
const int32_t *restrict k = (const int32_t *)(d + {doubles});
double valid[1] = {{1}};
{logp}
int finite = 1;
for (uint64_t i = 0; i < n; i++) finite &= fabs(out[i]) < INFINITY;
return !finite ? 3 : valid[0] && isfinite(*density) ? 0 : 4;
}}

int64_t expand(uint64_t n, uint64_t m, const double *restrict x, double *restrict out,
               const double *restrict d) {{
const int32_t *restrict k = (const int32_t *)(d + {doubles});
double valid[1] = {{1}};
{expand}
return 0;
}}
"""


@dataclasses.dataclass(frozen=True)
class NativeModel:
    """A program's compiled functions, their data, and the shapes of what they store."""

    program: Program
    library: ctypes.CDLL
    data: np.ndarray
    shapes: list[tuple[int, ...]]
    doubles: int
    translators: list[Translator]

    @classmethod
    def of(cls, program: Program) -> "NativeModel":
        """Translate and compile a program, and hold the result to PyTensor's own arithmetic."""
        data = Data()
        try:
            logp, *gradients = _with_gradients(program)
            body, _, first = _body(program, data, {"out": gradients, "density": [logp]})
            expand, shapes, second = _body(program, data, {"out": program.stored})
            packed, doubles = data.pack()
            prelude = "#define POSITIVE_GAMMA\n" if program.vetted else ""
            prelude += "".join(Path(__file__).with_name(name).read_text() for name in _HEADERS)
            source = _SOURCE.format(prelude=prelude, doubles=doubles, logp=body, expand=expand)
            native = cls(program, load(source), packed, shapes, doubles, [first, second])
            native._compare(program.logp if program.vetted else logp, gradients)
        except UntranslatableError:
            raise
        except Exception as error:  # if the fault is the model's, PyMC's route will say so
            raise UntranslatableError(f"The translation to C failed: {error!r}") from error
        return native

    def _compare(self, logp: Variable, gradients: list[Variable]) -> None:
        for point in map(self.program.initial, range(_CHECKS)):
            theirs = evaluate([logp, *gradients, *self.program.stored], self.program.at(point))
            gradient = np.concatenate(theirs[1 : 1 + len(gradients)], axis=None)
            ours = self.calls.logp(point)
            if np.isfinite(theirs[0]) and np.isfinite(gradient).all():
                expected = [theirs[0], gradient, *theirs[1 + len(gradients) :]]
                stored = split(self.calls.stored(point), self.shapes)
                same = all(map(_close, [*ours, *stored], expected))
            else:
                same = ours[0] == -np.inf
            if not same:
                raise UntranslatableError("The C code and PyTensor disagree about this model.")

    def refreshed(self) -> "NativeModel | None":
        """The same functions with the data containers' present values, if those still fit."""
        data = aligned(self.data)
        doubles = data[: 8 * self.doubles].view(float)
        fits = all(translator.refresh(doubles) for translator in self.translators)
        return dataclasses.replace(self, data=data) if fits else None

    @property
    def calls(self) -> Calls:
        """The two functions, ready to be called."""
        functions = self.library.logp, self.library.expand
        logp, expand = (ctypes.cast(each, ctypes.c_void_p).value or 0 for each in functions)
        return Calls(logp, expand, self.data, sum(map(prod, self.shapes)))


def _with_gradients(program: Program) -> list[Variable]:
    if not program.vetted:
        return program.with_gradients()
    (logp,) = applied(with_products, [program.logp])
    return applied(with_few_divisions, dataclasses.replace(program, logp=logp).with_gradients())


def _close(ours: Value, theirs: np.ndarray) -> bool:
    """Equal but for rounding, which in a sum follows the largest of its terms."""
    largest = np.abs(np.nan_to_num(theirs, posinf=0, neginf=0), dtype=float).max()
    return np.allclose(ours, theirs, rtol=1e-7, atol=1e-7 * (1 + largest), equal_nan=True)


def _body(
    program: Program, data: Data, outputs: dict[str, list[Variable]]
) -> tuple[str, list[tuple[int, ...]], Translator]:
    """C statements that fill each named array, the last one's shapes, and their translator."""
    kernel = Kernel(data)
    parts = program.at(np.arange(program.size))
    inputs = {variable: View("x", np.asarray(part)) for variable, part in parts.items()}
    translator = Translator(kernel, inputs, program.arguments, program.vetted)
    translator.translate([variable for group in outputs.values() for variable in group])
    for name, variables in outputs.items():
        views = [translator.view(variable) for variable in variables]
        shapes = [view.shape for view in views]
        for view, part in zip(views, split(np.arange(sum(map(prod, shapes))), shapes), strict=True):
            kernel.write(View(name, np.asarray(part)), "{0} = {1}", view)
    return source_of(kernel.statements, kernel.sizes), shapes, translator
