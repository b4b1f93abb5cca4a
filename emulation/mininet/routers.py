"""Node classes that run an OSPFv3 daemon, for `addHost`, `addSwitch` and `mn --custom`."""

import os
import time
from typing import Any, ClassVar

from mininet.node import Node

from emulation.lab.directory import require_root
from emulation.mininet.routing_domain import RoutingDomain
from emulation.plan.plan import loopback_address
from qosd.base.errors import UserError

_POLL_SECONDS = 0.1


class OspfRouter(Node):  # type: ignore[misc]
    """Mininet tells a node nothing of its network, so the first router to be configured sets up all."""

    daemon: ClassVar[str]
    _unconfigured: ClassVar[list["OspfRouter"]] = []

    def __init__(self, name: str, **params: Any) -> None:
        require_root()
        self.domain: RoutingDomain | None = None
        # A switch would share the machine's own routing table.
        super().__init__(name, **params | {"inNamespace": True})
        self._unconfigured.append(self)

    @property
    def loopback(self) -> str:
        """The router's IPv6 address."""
        if self.domain:
            return self.domain.plan.node(self.name).address
        return str(self.params.get("loopback") or loopback_address(self._unconfigured.index(self) + 1))

    def config(self, **_: Any) -> dict[str, Any]:
        """Mininet calls this on a host."""
        self._join_domain()
        return {}

    def start(self, controllers: object = ()) -> None:
        """Starts the daemon. Mininet calls this on a switch."""
        self._join_domain().start(self.name)

    def stop(self, deleteIntfs: bool = False) -> None:
        """Kills the daemon, as a crash would."""
        if self.domain:
            self.domain.stop(self.name)
        if deleteIntfs:
            self.deleteIntfs()

    def connected(self) -> bool:
        """Mininet's `waitConnected` asks a switch this."""
        return bool(self.domain and not self.domain.problems())

    def terminate(self) -> None:
        if self in self._unconfigured:
            self._unconfigured.remove(self)
        if self.domain:
            self.domain.leave(self.name)
        super().terminate()

    def popen(self, *args: Any, **kwargs: Any) -> Any:
        variables = self.domain.variables(self.name) if self.domain else {}
        return super().popen(*args, **kwargs | {"env": {**(kwargs.get("env") or os.environ), **variables}})

    def _join_domain(self) -> RoutingDomain:
        if not self.domain:
            routers, self._unconfigured[:] = list(self._unconfigured), []
            self.domain = RoutingDomain(routers)
            for router in routers:
                router.domain = self.domain
        return self.domain


class QosdRouter(OspfRouter):
    """A Mininet node that runs qosd."""

    daemon = "qosd"


class FrrRouter(OspfRouter):
    """A Mininet node that runs FRR."""

    daemon = "frr"


class BirdRouter(OspfRouter):
    """A Mininet node that runs BIRD."""

    daemon = "bird"


def wait_converged(net: Any, timeout: float = 60) -> None:
    """Returns when every router's kernel has the right routes over the links that are up.

    Raises UserError when the time is up, or as soon as a daemon has died.
    """
    domains = {node.domain for node in net.values() if isinstance(node, OspfRouter)}
    if not domains or None in domains:
        raise UserError("call net.start() first" if domains else "this network has no QosdRouter")
    deadline = time.monotonic() + timeout
    for domain in filter(None, domains):
        while problems := domain.problems():
            if time.monotonic() > deadline:
                raise UserError("\n  ".join([f"the network has not converged in {timeout:g} s", *problems]))
            time.sleep(_POLL_SECONDS)
