"""From a PyMC model to something that nutpie can sample.

nutpie's own route, through numba, takes tens of seconds for each of the book's models, and most
of that again in every new process. Their graphs use few kinds of operation and fixed shapes, so
they translate to a page of C that compiles in about a second and is kept on disk. A model with
any other operation, or a machine without a C compiler, takes the numba route.
"""

from typing import Any

from spatialme_lib.inference.compiler.kernel import UntranslatableError
from spatialme_lib.inference.compiler.native import compile_c
from spatialme_lib.inference.compiler.portable import compile_numba
from spatialme_lib.inference.compiler.program import Program

__all__ = ["Program", "UntranslatableError", "compile_program"]


def compile_program(program: Program, backend: str = "auto") -> tuple[Any, str]:
    """The nutpie model, with variables `out_0`, `out_1`, ..., and the backend that made it."""
    if backend != "numba":
        try:
            return compile_c(program), "c"
        except UntranslatableError:
            if backend == "c":
                raise
    return compile_numba(program), "numba"
