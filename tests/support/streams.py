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
        self._known = {}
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
        if machine.name == pair[1] and not machine.failure:
            return
        here = machine.name, datagram.label
        # Twice can be a route that changed behind the packet; three times is a loop.
        if visited.count(here) == 2:
            self.loops.append((round(network.now, 3), pair, visited))
            return
        shares, ways = self._ways(machine, datagram, entering)
        way = network.random.choices(ways, shares)[0] if len(ways) > 1 else ways[0]
        if way is None:
            self.lost[pair].append(sent_at)
            return
        delay, *onward = way
        network.after(delay, partial(self._arrive, pair, sent_at, *onward, (*visited, here)))

    def _ways(self, machine, datagram, entering):
        """Worked out anew whenever the machine's forwarding state or the cabling has changed."""
        forwarding, key = machine.router and machine.router.rib.forwarding, (machine, datagram, entering)
        known = self._known.get(key)
        if not (known and known[0] is forwarding and known[1] == self._network.cabling):
            choices = [] if machine.failure else steps(machine, datagram, entering=entering)
            found = [each.share for each in choices], [_way(each) for each in choices] or [None]
            known = self._known[key] = forwarding, self._network.cabling, found
        return known[2]


def _way(step):
    if not (step.out and step.into and step.out.works and step.into.hears):
        return None
    entering = is_entering(step.into.machine, step.out, step.into)
    return max(step.out.wire.delay, 0.0001), step.into.machine, step.datagram, entering
