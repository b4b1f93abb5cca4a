"""Keeps what a router never uses out of its process."""

import importlib
import importlib.util
import sys


def import_asyncio_without_tls() -> None:
    """asyncio copes without `ssl`, which costs time and megabytes. A plug-in can still import it."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("asyncio")
        finally:
            del sys.modules["ssl"]


def import_pyroute2_lazily() -> None:
    """Lets pyroute2's submodules load without its `__init__`, which takes 0.1 s and 14 MB to load them all.

    That runs when somebody, such as a plug-in, first asks for one of its public classes.
    """
    spec = None if "pyroute2" in sys.modules else importlib.util.find_spec("pyroute2")
    if spec is None or (loader := spec.loader) is None:
        return
    package = sys.modules["pyroute2"] = importlib.util.module_from_spec(spec)

    def finish_import(name: str) -> object:
        if name.islower():
            raise AttributeError(name)  # `from pyroute2 import config` then imports that submodule.
        del vars(package)["__getattr__"]
        loader.exec_module(package)
        return getattr(package, name)

    vars(package)["__getattr__"] = finish_import
