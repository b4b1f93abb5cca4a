"""These are the requests to a server's agent.

After its greeting, each request and reply is a line of JSON.
"""

import importlib.metadata
from typing import Any

import msgspec

from emulation.lab.messages import Order, Report
from emulation.lab.share import Share
from emulation.topology.model import Topology

GREETING_MARK = b"qoslab agent "
"""This mark starts the greeting's line. A login script may have printed anything before it."""


def version() -> str:
    return importlib.metadata.version("ospf-qosd")


class Greeting(msgspec.Struct):
    version: str
    address: str
    """ssh reached the server at this address."""


class AgentReply(msgspec.Struct):
    answer: msgspec.Raw
    error: str | None = None


class ServerState(msgspec.Struct):
    """Convergence cannot be judged without these facts from every server."""

    with_carrier: list[int]
    """Ports are given by ifindex, which is unique in a lab."""
    summaries: dict[str, Any]
    """Maps the key of each router that answered to its `qosd show summary`."""


class _Request(msgspec.Struct, tag=True):
    """The tag names a request on the wire. It is the name of the class unless one is given."""


class HasNetem(_Request):
    pass


class Build(_Request):
    """Builds the server's share. It is removed when the connection ends, unless Keep came first."""

    topology: Topology
    share: Share
    timeout: float


class ProbeTunnels(_Request, tag="Probe"):
    pass


class Keep(_Request):
    pass


class Remove(_Request):
    pass


class ForwardOrder(_Request, tag="Pass"):
    """The agent passes the order to its supervisor."""

    order: Order


class GetState(_Request, tag="Look"):
    with_summaries: bool


class CheckRouters(_Request, tag="Judge"):
    report: Report
    with_carrier: list[int]


class GetLogTail(_Request, tag="Tail"):
    key: str | None


class AskRouter(_Request, tag="Ask"):
    key: str
    request: dict[str, Any]


class OpenTaps(_Request, tag="Tap"):
    ports: list[int]
    """Ports are given by ifindex."""


class ReadTaps(_Request):
    pass


class FinishTaps(_Request):
    pass


AgentRequest = (
    HasNetem
    | Build
    | ProbeTunnels
    | Keep
    | Remove
    | ForwardOrder
    | GetState
    | CheckRouters
    | GetLogTail
    | AskRouter
    | OpenTaps
    | ReadTaps
    | FinishTaps
)
