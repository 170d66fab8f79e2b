"""Executing one notebook through papermill, and writing its results."""

import copy
import csv
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from subprocess import DEVNULL
from typing import Any, ClassVar

import nbformat
import papermill
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient.exceptions import CellTimeoutError, DeadKernelError
from papermill.exceptions import PapermillExecutionError

from spatialme_lib.errors import InputError, SpatialMEError
from spatialme_tools.files import staged
from spatialme_tools.notebooks import notices
from spatialme_tools.notebooks.citations import with_plain_citations
from spatialme_tools.notebooks.records import (
    ATTACHMENTS,
    ESTIMATE_COLUMNS,
    OUTPUT_VARIABLE,
    inert,
    is_simulated,
    outputs,
    recorded,
)
from spatialme_tools.notebooks.standalone import standalone_html
from spatialme_tools.resources import PROGRESS_VARIABLE

CELL_SECONDS = 1800
OWN_AREAS_SECONDS = 14_400  # the largest map's fits take half an hour

# Errors whose messages need no class name in front.
_PLAIN = {
    "SpatialMEError",
    "ConvergenceWarning",
    *(e.__name__ for e in SpatialMEError.__subclasses__()),
}


class _OwnKernel(AsyncKernelManager):
    """Runs this very Python, whatever kernels the user has registered."""

    variables: ClassVar[dict[str, str]] = {}

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs, kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        if os.name == "posix":  # sockets that only this user can open, in place of TCP ports
            self._sockets = tempfile.TemporaryDirectory()
            self.transport = "ipc"
            self.ip = str(Path(self._sockets.name, "kernel"))

    async def start_kernel(self, **kwargs: Any) -> None:  # type: ignore[override]
        """What the cells write reaches the notebook; the rest is other programs' noise."""
        options = [f"--ext={notices.__name__}", "--IPKernelApp.capture_fd_output=False"]
        kwargs["env"] = {
            **kwargs.get("env", os.environ),
            **self.variables,
            PROGRESS_VARIABLE: _terminal(),
        }
        kwargs["extra_arguments"] = [*kwargs.get("extra_arguments", []), *options]
        await super().start_kernel(**kwargs | dict.fromkeys(("stdout", "stderr"), DEVNULL))


def _terminal() -> str:
    """The name of the one that may show progress, if there is one."""
    try:
        return "CONOUT$" if sys.platform == "win32" and os.isatty(2) else os.ttyname(2)
    except (OSError, AttributeError):
        return ""


def execute(
    name: str,
    notebook: nbformat.NotebookNode,
    parameters: Mapping[str, object],
    attachments: Path,
    environment: Mapping[str, str] | None = None,
) -> nbformat.NotebookNode:
    """Run a notebook, whose own files go to `attachments`. An error, a hang or a bad fit raises."""
    variables = {**(environment or {}), OUTPUT_VARIABLE: str(attachments)}
    kernel = type("Kernel", (_OwnKernel,), {"variables": variables})
    for variable in ("SPATIALME_DATA", "SPATIALME_CACHE"):
        if os.environ.get(variable):
            os.environ[variable] = str(Path(os.environ[variable]).expanduser().resolve())
    limit = _cell_seconds(OWN_AREAS_SECONDS if name == "own_areas" else CELL_SECONDS)
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    progress = {"desc": name, "leave": False} if sys.stderr.isatty() else False
    try:
        executed = papermill.execute_notebook(
            copy.deepcopy(notebook),
            None,
            dict(parameters),
            kernel_name="python3",
            kernel_manager_class=kernel,
            execution_timeout=limit,
            progress_bar=progress,
        )
    except PapermillExecutionError as error:
        if error.ename == "InputError":
            raise InputError(error.evalue) from error
        kind = "" if error.ename in _PLAIN else f"{error.ename}: "
        raise SpatialMEError(
            f"{name} failed in cell {error.exec_count}. {kind}{error.evalue}"
        ) from error
    except CellTimeoutError as error:
        raise SpatialMEError(
            f"{name} was stopped: a cell ran for over {limit} s. SPATIALME_TIMEOUT sets the limit."
        ) from error
    except DeadKernelError as error:
        raise SpatialMEError(f"{name} failed: Python died, perhaps for lack of memory.") from error
    if any(cell.metadata.papermill.status != "completed" for cell in executed.cells):
        raise KeyboardInterrupt  # papermill returns the part that it has run
    for line in warnings_in(executed).splitlines():
        if "ConvergenceWarning: " in line:
            raise SpatialMEError(f"{name} failed. {line.split('ConvergenceWarning: ')[1]}")
    return _tidied(executed)


def announce_simulation(name: str, notebook: nbformat.NotebookNode) -> None:
    """Say so in the terminal if a run was on simulated data."""
    if is_simulated(notebook):
        print(f"{name}: SIMULATED DATA. {' '.join(recorded(notebook, 'description'))}")


def warnings_in(notebook: nbformat.NotebookNode) -> str:
    """The warnings of a run. Dependencies' notices never reach a notebook: see `notices`."""
    return "".join(out.text for out in outputs(notebook) if out.get("name") == "stderr")


def write_results(
    name: str, notebook: nbformat.NotebookNode, attachments: Path, folder: Path
) -> list[str]:
    """Write the notebook, its page, `estimates.csv` and its own files, all or none; name them."""
    name = Path(name).name
    with staged(folder, ATTACHMENTS.get(name, ()), precious=True) as stage:
        nbformat.write(with_plain_citations(notebook), stage / f"{name}.ipynb")
        (stage / f"{name}.html").write_text(standalone_html(name, notebook), encoding="utf-8")
        with (stage / "estimates.csv").open("w", newline="", encoding="utf-8") as file:
            rows = recorded(notebook, "estimates")
            columns = dict.fromkeys([*ESTIMATE_COLUMNS, *(key for row in rows for key in row)])
            table = csv.DictWriter(file, list(columns), lineterminator="\n")
            table.writeheader()
            for row in rows:
                table.writerow({key: inert(value) for key, value in row.items()})
        for each in attachments.iterdir():
            shutil.move(each, stage)
        return sorted(each.name for each in stage.iterdir())


def _cell_seconds(default: int) -> int:
    text = os.environ.get("SPATIALME_TIMEOUT") or str(default)
    if not text.isdecimal() or not int(text):
        raise InputError(f"SPATIALME_TIMEOUT must be a whole number of seconds, not {text!r}.")
    return int(text)


def _tidied(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Drop clock times and paths, which would differ in every run; give figures their alt text."""
    notebook.metadata.pop("papermill", None)
    for cell in notebook.cells:
        for key in ("papermill", "execution"):
            cell.metadata.pop(key, None)
        if not cell.metadata.get("tags"):
            cell.metadata.pop("tags", None)
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}) and "mystnb" in cell.metadata:
                output.metadata["image/png"] = dict(cell.metadata.mystnb.get("image", {}))
    return notebook
