"""Import paths of earlier releases, forwarded to where their modules are now."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_RESULTS = "counts criteria equivalence hot_spots integrated outcomes posterior residuals"
_MOVED = {
    "datasets.shapes": "readers.shapes",
    "datasets.tables": "readers.tables",
    "studies.fitting": "sampling.quiet",
    "inference": "",  # an empty package
    "inference.gibbs": "sampling.gibbs",
    "inference.likelihood": "sampling.likelihood",
    "inference.sampling": "sampling.nuts",
    **{f"inference.{name}": f"results.{name}" for name in _RESULTS.split()},
}
_HOMES = {f"spatialme_lib.{old}": new for old, new in _MOVED.items()}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        if home := _HOMES[module.__name__]:
            sys.modules[module.__name__] = import_module(f"spatialme_lib.{home}")


sys.meta_path.append(_Forwarder())
