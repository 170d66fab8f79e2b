"""Finding a C compiler, and keeping what it makes."""

import ctypes
import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
from functools import cache
from importlib.util import find_spec
from itertools import product
from pathlib import Path, PureWindowsPath

from spatialme_fast.compiler.kernel import UntranslatableError
from spatialme_lib.cache import is_whole, keep
from spatialme_lib.environment import cache_folder

# As under PyTensor's numba, sums may be reordered and divisions shared, for speed. Infinities and
# NaNs keep their meaning.
_FLAGS = (
    *("-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"),
    *("-fno-signed-zeros", "-fassociative-math", "-freciprocal-math"),
)
# With these gcc takes half as long as with -O3, and the code is as fast. clang needs its -O3.
_GCC_LEVEL = ("-O1", "-ftree-vectorize", "-fexpensive-optimizations")


def candidates() -> list[list[str]]:
    """The commands that may run a C compiler: the one in `CC`, or the usual ones and Zig's."""
    given = os.environ.get("CC", "").strip()
    words = shlex.shlex(given, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    words.escape = ""  # backslashes are paths
    try:
        command = [given] if os.path.isfile(given) else list(words)  # noqa: PTH113
    except ValueError:  # an unpaired quote
        command = [given]
    # conda names Microsoft's compiler in CC, whether or not it is there. It takes other options.
    if command and PureWindowsPath(command[0]).stem.lower() != "cl":
        return [command]
    zig = [[sys.executable, "-m", "ziglang", "cc"]] if find_spec("ziglang") else []
    return [["cc"], ["gcc"], ["clang"], *zig]


@cache
def _compiler() -> tuple[list[str], str]:
    """The command that compiles for this processor, and a description of both."""
    for command, tuning in product(candidates(), [["-march=native"], []]):
        try:
            probe = _run([*command, *tuning, "-dM", "-E"], "")
        except UntranslatableError:
            continue
        # Compilers favour narrower vectors than the processor has, and these loops want the widest.
        width = 512 if "__AVX512F__" in probe else 256
        widest = [f"-mprefer-vector-width={width}"] if "__AVX2__" in probe else []
        level = ["-O3"] if "__clang__" in probe else _GCC_LEVEL
        return [*command, *tuning, *widest, *level, *_FLAGS], "".join(sorted(probe.splitlines()))
    tried = ", ".join(" ".join(command) for command in candidates())
    raise UntranslatableError(f"No C compiler was found (tried {tried}); CC can name one.")


def load(source: str) -> ctypes.CDLL:
    """The library that some C compiles to, from the cache if it is there."""
    command, machine = _compiler()
    digest = hashlib.sha256(repr((source, command, machine)).encode()).hexdigest()
    path = cache_folder() / "compiled" / f"{digest[:32]}.so"
    try:
        if is_whole(path):  # loading a library that was cut short would kill the process
            return ctypes.CDLL(str(path))
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            draft = Path(scratch) / path.name
            command = [*command, "-o", str(draft)]
            try:
                _run(command, source)
            except UntranslatableError:  # gcc 12 can crash as it reorders sums
                _run([*command, "-fno-tree-reassoc"], source)
            keep(path, draft.read_bytes())  # Windows refuses, if another process has just loaded it
            return ctypes.CDLL(str(path if is_whole(path) else draft))
    except OSError as error:
        raise UntranslatableError(f"Cannot load a compiled model: {error}") from error


def _run(command: list[str], source: str) -> str:
    try:
        with tempfile.TemporaryDirectory() as scratch:
            (file := Path(scratch, "model.c")).write_text(source, encoding="utf-8")
            whole = [*command, str(file), *(["-lm"] if "-o" in command else [])]
            done = subprocess.run(
                whole, input="", capture_output=True, errors="replace", check=False
            )
    except OSError as error:
        raise UntranslatableError(f"Cannot run {command[0]}: {error}") from error
    if done.returncode:
        raise UntranslatableError(f"{command[0]} failed: {done.stderr[-2000:]}")
    return done.stdout
