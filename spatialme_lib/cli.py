"""The `spatialme` command. Each action imports what it needs, so that `--help` is instant."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from spatialme_lib.errors import DataUnavailableError, InputError, SpatialMEError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A failure is one message and a non-zero status."""
    arguments = _parser().parse_args(argv)
    try:
        arguments.action(arguments)
    except (SpatialMEError, OSError) as error:
        print(f"spatialme: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("spatialme: interrupted; earlier results are untouched.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spatialme", description="Case studies on measurement error in spatial regression."
    )
    parser.add_argument("--version", action="version", version=version("spatialme"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    book = commands.add_parser("book", help="execute the chapters and build the book")
    book.add_argument("--stored", action="store_true", help="render the stored outputs instead")
    book.add_argument("--update", action="store_true", help="refresh them, from real data only")
    book.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="CHAPTER",
        help="execute this chapter and use the others' stored outputs; repeatable",
    )
    book.add_argument("--out", type=Path, metavar="DIR", help="default: book/_build/html")
    book.set_defaults(action=_book)

    run = commands.add_parser("run", help="execute one chapter with your own parameters")
    run.add_argument("chapter", metavar="CHAPTER")
    run.add_argument(
        "-p",
        dest="parameters",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a parameter; mappings are JSON; repeatable",
    )
    run.add_argument("--out", type=Path, metavar="DIR", help="default: results/CHAPTER")
    run.set_defaults(action=_run)

    data = commands.add_parser("data", help="download and verify every data set")
    data.set_defaults(action=_data)

    init = commands.add_parser("init", help="copy the notebooks to a working folder")
    init.add_argument("folder", type=Path, metavar="DIR")
    init.set_defaults(action=_init)
    return parser


def _book(arguments: argparse.Namespace) -> None:
    from spatialme_lib.publish.book import build_book

    front = build_book(arguments.out, arguments.stored, arguments.update, arguments.only)
    print(f"The book is at {front}")


def _run(arguments: argparse.Namespace) -> None:
    from spatialme_lib.publish.chapters import read_chapter, typed

    name, notebook = arguments.chapter, read_chapter(arguments.chapter)
    parameters = typed(notebook, arguments.parameters)
    out = arguments.out or Path("results", name)
    if any(path.is_file() for path in (out, *out.parents)):
        raise InputError(f"--out must be a folder, but there is a file in the way of {out}.")

    from spatialme_lib.publish.runner import execute, warnings_in, write_results

    executed = execute(name, notebook, parameters)
    print(warnings_in(executed), end="", file=sys.stderr)
    write_results(name, executed, out)
    print(f"Wrote {name}.ipynb, {name}.html and estimates.csv in {out}")


def _data(arguments: argparse.Namespace) -> None:
    from spatialme_lib.datasets.sources import sources

    total, failures = len(sources()), []
    for count, source in enumerate(sources().values(), 1):
        print(f"[{count}/{total}] {source.file}", flush=True)
        try:
            source.fetch()
        except DataUnavailableError as error:
            failures.append(error)
            if len(failures) == 3:
                break
    if failures:
        raise DataUnavailableError("\n".join(["The data are incomplete.", *map(str, failures)]))
    print(f"All {total} files are verified and ready for offline use.")


def _init(arguments: argparse.Namespace) -> None:
    from spatialme_lib.publish.chapters import copy_chapters

    for path in copy_chapters(arguments.folder):
        print(f"Copied {path}")
