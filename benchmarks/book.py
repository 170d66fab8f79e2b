"""The book from an empty cache, and again with nothing changed: `python benchmarks/book.py`."""

import sys
import tempfile
from pathlib import Path

from measure import run, store

if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        command = [Path(sys.executable).with_name("spatialme"), "book", "--out", f"{scratch}/site"]
        for task in ("the book, from an empty cache", "again, with nothing changed"):
            done = run(command, {"SPATIALME_CACHE": f"{scratch}/cache"})
            rows.append({"task": task, "seconds": done.seconds, "gigabytes": done.gigabytes})
    store("book", rows)
