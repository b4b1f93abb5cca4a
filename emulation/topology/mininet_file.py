"""Reads a Mininet custom file by running it, as `mn --custom` does, and building one of its `topos`."""

import contextlib
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from emulation.topology.builder import FormatError, TopologyBuilder
from emulation.topology.mininet_options import LINK_OPTIONS, ROUTER_OPTIONS, link_from_options, with_options
from emulation.topology.model import Topology
from qosd.base.errors import UserError
from qosd.base.schema import suggest

_LINK_STRUCTURE = ("node1", "node2", "port1", "port2", "cls")


def read_mininet(text: str, path: Path, choice: str, name: str) -> Topology:
    """`choice` is what `mn --topo` takes, such as `tree,2,fanout=3`. It may be empty."""
    if not re.search(r"\btopos\b|\bclass\s+\w+\s*\(.*Topo", text):
        raise FormatError(
            "this Python file has neither Mininet's `topos` nor a Topo class, so it was not run"
        )
    with _running(path):
        namespace = {"__name__": "mininet_custom", "__file__": str(path)}
        exec(compile(text, str(path), "exec"), namespace)
        topo = _build(namespace, choice)
    try:
        return _convert(topo, name)
    except UserError as error:
        raise FormatError(str(error)) from None


@contextlib.contextmanager
def _running(path: Path) -> Iterator[None]:
    """Lets the file import its neighbours, keeps it from starting a network, and explains its errors."""
    from mininet.net import Mininet

    def refuse(*_: object, **__: object) -> NoReturn:
        raise RuntimeError("this starts a network; put it under `if __name__ == '__main__':`")

    saved = Mininet.__init__, sys.path, sys.argv
    Mininet.__init__, sys.path, sys.argv = refuse, [*sys.path, str(path.parent)], [str(path)]
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except FormatError:
        raise
    except SyntaxError as error:
        raise FormatError(f"not valid Python 3: {error.msg}", error.lineno) from None
    except (Exception, SystemExit) as error:
        lines = [
            each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == str(path)
        ]
        raise FormatError(f"{type(error).__name__}: {error}", lines[-1] if lines else None) from None
    finally:
        Mininet.__init__, sys.path, sys.argv = saved


def _build(namespace: dict[str, Any], choice: str) -> Any:
    from mininet.topo import Topo
    from mininet.util import splitArgs

    classes = {
        name: value
        for name, value in namespace.items()
        if isinstance(value, type) and issubclass(value, Topo) and value.__module__ == namespace["__name__"]
    }
    topos = namespace.get("topos") or classes
    if not topos:
        raise FormatError("it defines neither `topos` nor a Topo class")
    name, arguments, keywords = splitArgs(choice)
    if not name and len(topos) > 1:
        raise FormatError(f"it has several topologies; add one of :{', :'.join(topos)} to the file's name")
    if name and name not in classes | topos:
        raise FormatError(f"it has no topology {name!r}; {suggest(name, list(topos))}")
    topo = (classes | topos)[name or next(iter(topos))](*arguments, **keywords)
    if not isinstance(topo, Topo):
        raise FormatError(f"expected a Mininet Topo, got {type(topo).__name__}")
    return topo


def _convert(topo: Any, name: str) -> Topology:
    builder = TopologyBuilder()
    routers: dict[str, dict[str, Any]] = {}
    unread: set[str] = set()
    for node in topo.nodes():
        options = topo.nodeInfo(node)
        daemon = getattr(options.get("cls"), "daemon", None)  # The classes of emulation.mininet have one.
        if daemon or topo.isSwitch(node):
            routers[str(node)] = options | {"daemon": daemon or "qosd"}
        builder.add_node(str(node), kind="router" if str(node) in routers else "host")
        known = {"isSwitch", "cls" if daemon else "", *(ROUTER_OPTIONS if str(node) in routers else ())}
        unread |= options.keys() - known
    builder.note_unread("node options", unread)
    unread = set()
    for a, b, options in topo.links(sort=True, withInfo=True):
        ends = [options.get(key) or {} for key in ("params1", "params2")]
        given = ends[1] | ends[0] | options
        if any(ends[0].get(key) != ends[1].get(key) for key in LINK_OPTIONS):
            builder.notes.append(f"the directions of link {a} - {b} differ, and both get the figures of {a}")
        builder.add_edge(*link_from_options((str(a), str(b)), given))
        unread |= given.keys() - {*LINK_OPTIONS, *_LINK_STRUCTURE, "params1", "params2"}
    builder.note_unread("link options", unread)
    return with_options(builder.finish(name), routers)
