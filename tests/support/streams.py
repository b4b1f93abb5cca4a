"""Single data packets moving through a virtual network, to see what a failure costs them."""

from functools import partial

from emulation.sim.data_plane import is_entering, steps


class Streams:
    """Sends a packet between each pair every `interval`, and notes those that are lost or go round."""

    def __init__(self, network, pairs, interval=0.01, **fields):
        self._network, self._interval = network, interval
        self._datagrams = {pair: network.datagram(*pair, **fields) for pair in pairs}
        self.lost = {pair: [] for pair in pairs}
        self.loops = []
        self._send()

    def stop(self):
        self._datagrams = {}

    def outage(self, pair):
        lost = self.lost[pair]
        return max(lost) - min(lost) + self._interval if lost else 0.0

    def _send(self):
        network = self._network
        for pair, datagram in self._datagrams.items():
            self._arrive(pair, network.now, network.machines[pair[0]], datagram, True, ())
        if self._datagrams:
            network.after(self._interval, self._send)

    def _arrive(self, pair, sent_at, machine, datagram, entering, visited):
        network = self._network
        if machine.owns(datagram.destination) and not machine.failure:
            return
        here = machine.name, datagram.label
        # Twice can be a route that changed behind the packet; three times is a loop.
        if visited.count(here) == 2:
            self.loops.append((round(network.now, 3), pair, visited))
            return
        choices = [] if machine.failure else steps(machine, datagram, entering=entering)
        step = choices and network.random.choices(choices, [each.share for each in choices])[0]
        if not (step and step.out and step.into and step.out.works and step.into.works):
            self.lost[pair].append(sent_at)
            return
        onward = step.into.machine, step.datagram, is_entering(step.into.machine, step.out, step.into)
        network.after(
            max(step.out.wire.delay, 0.0001), partial(self._arrive, pair, sent_at, *onward, (*visited, here))
        )
