"""The simulator's network, with the conveniences that only tests need."""

from emulation.sim import network
from emulation.sim.fluid import forwarding_paths


class Network(network.Network):
    def stop(self, name):
        """Ends the router as SIGTERM does."""
        machine = self.machines[name]
        self.router(name).shut_down(self.now)
        machine.installed = machine.writing = None  # Its goodbyes wait for nothing.
        self.follow(machine)
        machine.router = None

    def ask(self, name, request):
        """Sends a control request, and lets time run until the answer comes."""
        router, pending = self.router(name), self.submit(name, request)
        while not pending.done and self.machines[name].router is router:
            self._step()
        return pending.result()

    def show(self, name, what):
        return self.ask(name, {"command": "show", "what": what})

    def trace(self, source, target, **fields):
        return list(forwarding_paths(self.machines[source], self.datagram(source, target, **fields)))
