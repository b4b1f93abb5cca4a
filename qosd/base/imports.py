"""Keeps what a router never uses out of its process."""

import importlib
import sys


def import_asyncio_without_tls() -> None:
    """asyncio copes without `ssl`, which costs time and megabytes. A plug-in can still import it."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("asyncio")
        finally:
            del sys.modules["ssl"]
