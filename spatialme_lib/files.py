"""Writing results so that a failure leaves the earlier ones whole."""

import os
import shutil
import signal
import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_STAGE, _COMMIT = ".spatialme-staging", ".spatialme-commit"


@contextmanager
def staged(folder: Path, outdated: Collection[str] = ()) -> Iterator[Path]:
    """A scratch folder whose entries replace their namesakes in `folder` if all goes well.

    Entries named in `outdated` go too. Nothing in `folder` changes until all is on disk; then
    there are only renames, which an error undoes and Ctrl-C waits for. If the process is killed
    among them, the next call on this folder undoes them first.
    """
    folder.mkdir(parents=True, exist_ok=True)
    stage, commit = folder / _STAGE, folder / _COMMIT
    with _locked(folder):
        _undo(folder)
        shutil.rmtree(stage, ignore_errors=True)
        try:
            for part in ("new", "old", "added"):
                (stage / part).mkdir(parents=True)
            yield stage / "new"
            names = {entry.name for entry in (stage / "new").iterdir()}
            for name in names:
                _flush(stage / "new" / name)
                if not (folder / name).exists():
                    (stage / "added" / name).touch()
            with _uninterrupted():
                stage.rename(commit)
                try:
                    for name in sorted(names.union(outdated)):
                        if (folder / name).exists():
                            (folder / name).rename(commit / "old" / name)
                        if name in names:
                            (commit / "new" / name).rename(folder / name)
                    commit.rename(stage)
                finally:
                    _undo(folder)
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def _undo(folder: Path) -> None:
    """Put back what an unfinished commit replaced, and take away what it added."""
    commit = folder / _COMMIT
    if not commit.is_dir():
        return
    for entry in [*commit.glob("added/*"), *commit.glob("old/*")]:
        target = folder / entry.name
        shutil.rmtree(target) if target.is_dir() else target.unlink(missing_ok=True)
        if entry.parent.name == "old":
            entry.rename(target)
    shutil.rmtree(commit)


def _flush(path: Path) -> None:
    if path.is_file():
        with path.open("ab") as file:
            os.fsync(file.fileno())


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Take turns with other processes that write to this folder, where the system allows."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network drives have no locks
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a polite kill until the block has ended."""
    held: list[int] = []
    kinds = (signal.SIGINT, signal.SIGTERM) * (
        threading.current_thread() is threading.main_thread()
    )
    before = {kind: signal.signal(kind, lambda number, _: held.append(number)) for kind in kinds}
    try:
        yield
    finally:
        for kind, handler in before.items():
            signal.signal(kind, handler)
        for number in held:
            signal.raise_signal(number)
