"""A process that runs a Kernel on the interfaces in its arguments, and obeys pickled calls on stdin."""

import asyncio
import pickle
import sys
import time
from unittest import mock

from msgspec.structs import replace

from qosd.base.driver import Forwarding
from qosd.base.log import EventLog
from qosd.base.timers import Clock
from qosd.config.settings import RTPROT_OSPF, InterfaceSettings, Settings
from qosd.linux.kernel import Kernel
from qosd.linux.routes import read_routes


class Driver:
    def __init__(self, router_id, names):
        self._log = EventLog(Clock(0))
        self._links = {}
        self.keep_routes = False
        self.started = asyncio.Event()
        interfaces = tuple(InterfaceSettings(name=name) for name in names)
        self._strict_rpf = [False]
        settings = Settings(router_id=router_id, interfaces=interfaces)
        self.kernel = Kernel(settings, self._log, self._told, self._strict_rpf.append)

    def _told(self, links):
        self._links = links
        self.started.set()

    async def forward(self, *states):
        for state in states:
            applied = asyncio.Event()
            self.kernel.set_forwarding(state)
            self.kernel.when_applied(applied.set)
            await applied.wait()

    async def release(self):
        self.kernel.retain_routes = False

    async def close_keeping_routes(self):
        self.keep_routes = True

    async def routes_ahead_of_a_label(self, state):
        """Asks for a label once the state's routes have begun to go in; how many are in when it is?"""

        def installed():
            return sum(route.protocol == RTPROT_OSPF for route in read_routes())

        self.kernel.set_forwarding(state)
        while not installed():
            await asyncio.sleep(0)
        rest = asyncio.create_task(self.forward(replace(state, labels={16: None})))
        while not self.kernel.read_path_traffic().labels:
            await asyncio.sleep(0)
        count = installed()
        await rest
        return count

    async def forward_timed(self, *states):
        """The seconds that it took, and the longest that a timer had to wait meanwhile."""
        start, longest = time.monotonic(), 0
        work = asyncio.create_task(self.forward(*states))
        while not work.done():
            before = time.monotonic()
            await asyncio.sleep(0.001)
            longest = max(longest, time.monotonic() - before)
        return time.monotonic() - start, longest

    async def requests_for(self, members, audit=False):
        """Counts the netlink requests that it takes to install this state."""
        channel = self.kernel._channel
        with mock.patch.object(channel, "attempt", wraps=channel.attempt) as attempt:
            if audit:
                self.kernel._audit()
            await self.forward(Forwarding(**members))
        return sum(len(call.args[0]) for call in attempt.call_args_list)

    async def route_precedes_nftables(self, members, prefix):
        """Installs this state. Returns True if the route was in when the first transaction began."""
        library, found = self.kernel._nftables._library, []
        run = library.run

        def look_and_run(script):
            found.append(any(route.prefix == prefix for route in read_routes()))
            run(script)

        with mock.patch.object(library, "run", look_and_run):
            await self.forward(Forwarding(**members))
        return found[0]

    async def has_route_once_applied(self, prefix):
        await self.forward(replace(self.kernel._wanted))
        return any(route.prefix == prefix for route in read_routes())

    async def traffic(self):
        return self.kernel.read_path_traffic()

    async def planes(self):
        return self.kernel.planes

    async def strict_rpf(self):
        return self._strict_rpf[-1]

    async def links(self):
        return self._links

    async def in_sync(self):
        return self.kernel.in_sync

    async def complaints(self):
        return [event.message for event in self._log.take_events()]


async def main():
    driver = Driver(int(sys.argv[1]), sys.argv[3:])
    driver.kernel.retain_routes = sys.argv[2] == "holding"

    async def obey():
        await driver.started.wait()
        try:
            while True:
                name, arguments = await asyncio.to_thread(pickle.load, sys.stdin.buffer)
                pickle.dump(await getattr(driver, name)(*arguments), sys.stdout.buffer)
                sys.stdout.flush()
        except EOFError:
            driver.kernel.close(keep_routes=driver.keep_routes)

    await asyncio.gather(driver.kernel.run(), obey())


if __name__ == "__main__":
    asyncio.run(main())
