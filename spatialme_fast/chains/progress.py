"""A bar with the time left, once a fit has taken a few seconds."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm import std

from spatialme_lib.environment import PROGRESS_VARIABLE

_DELAY = 3.0


@contextmanager
def progress(total: int, quiet: bool) -> Iterator[Callable[[int], object] | None]:
    """A function that takes the number of finished draws; None if nobody is watching."""
    with ExitStack() as stack:
        options = {"desc": "Sampling", "unit": "draw", "delay": _DELAY, "leave": False}
        if (terminal := os.environ.get(PROGRESS_VARIABLE)) is not None:  # in a notebook being run
            bar = None
            with suppress(OSError):  # there is no terminal, or another user owns it
                file = stack.enter_context(Path(terminal).open("w", encoding="utf-8"))
                bar = std.tqdm(total=total, file=file, position=1, **options)
        else:
            in_notebook = "ipykernel" in sys.modules
            bar = None
            if not quiet and (in_notebook or sys.stderr.isatty()):
                screen: Any = stack.enter_context(closing(_Line())) if in_notebook else sys.stderr
                bar = std.tqdm(total=total, file=screen, **options)
        if bar is None:
            yield None
            return
        stack.enter_context(bar)
        yield lambda done: bar.update(done - bar.n)


class _Line:
    """One line of a notebook's output that is rewritten. A widget could not be saved with it."""

    encoding = "utf-8"

    def __init__(self) -> None:
        from IPython.display import display

        self._shown = display({"text/plain": ""}, raw=True, display_id=True)

    def write(self, text: str) -> None:
        if self._shown and text.strip():
            self._shown.update({"text/plain": text.strip()}, raw=True)

    def close(self) -> None:
        if self._shown:
            self._shown.update({"text/plain": ""}, raw=True)
