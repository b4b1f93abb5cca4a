"""`qoslab demo` gives this tour of the fish topology. Every figure and path is measured as it runs."""

import contextlib
import itertools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from emulation.lab.instruments.player import Player
from emulation.lab.instruments.wiretap import Wiretap
from emulation.lab.lab import Lab
from emulation.topology.sources import load_topology
from emulation.traffic.flow import Flow
from emulation.traffic.records import longest_outage
from qosd.base.errors import UserError
from qosd.base.units import format_fraction, format_rate, format_time

_MAP = """\
     h1 - r1 \\       +---- r4 ----+        the short path, 10 Mbit/s
              r3 ----+            +---- r5 - r6 - h6
     h2 - r2 /       +- r7 -- r8 -+        the long path, 10 Mbit/s"""

# One size for both, as a queue that counts bytes favours the smaller packet.
_VIDEO = Flow(name="video", source="h1", target="h6", rate=3_200_000, size=400, stop=60)
_BULK = Flow(name="bulk", source="h2", target="h6", rate=10_000_000, size=400, stop=60, pattern="poisson")
_DSCP = 3  # The AF queue would shield the fish's own class on any path. This one waits with best effort.
_CUT = ("r3", "r4")
_MEASURE_SECONDS = 3.0
_TIMEOUT_SECONDS = 10.0
_LINGER_SECONDS = 0.2

Say = Callable[[str], None]


def run_demo(folder: Path, say: Say, lab_name: str | None = None) -> dict[str, Any]:
    """Runs the tour and returns its figures. The capture goes in `folder`."""
    if not os.access(folder, os.W_OK):
        raise UserError(
            f"cannot leave a capture in {folder.resolve()}; run this from a folder you can write to"
        )
    say("1. Starting the fish: eight routers, each a qosd in a network namespace of its own.\n")
    say(_MAP + "\n")
    started = time.monotonic()
    fish = load_topology("fish", Path(__file__).parent)  # Not a file of the user's that has the same name.
    fish = replace(fish, classes=tuple(replace(each, dscp=_DSCP) for each in fish.classes))
    with Lab.up(fish, lab_name or f"demo-{os.getpid()}") as lab, Wiretap(lab) as wiretap:
        say(f"   OSPFv3 put every route in the kernels within {time.monotonic() - started:.1f} s.")
        figures = _Tour(lab, wiretap, say).run(_unused_name(folder))
    say("\n5. The lab is gone again. What crossed the link from r3 to r7 is left for you:")
    say(f"     wireshark {figures['capture']}")
    say("   Filter by `ospf` for the routers' talk, and by `udp` for the video.")
    say("   Next: `qoslab up fish` gives you this lab, and `qoslab run fish --out results` a report.")
    return figures


class _Tour:
    def __init__(self, lab: Lab, wiretap: Wiretap, say: Say) -> None:
        self._lab = lab
        self._wiretap = wiretap
        self._say = say
        self._players: list[Player] = []
        self._stack = contextlib.ExitStack()

    def run(self, capture: Path) -> dict[str, Any]:
        with self._stack:
            bulk = self._play(_BULK)
            plain = self._best_effort()
            self._stack.enter_context(self._lab.capture("r3", "r7", capture))
            video, in_class = self._in_class(plain["path"])
            bulk.stop()
            failure = self._failure(video, plain["path"])
        warnings = [problem for player in self._players for problem in player.problems()]
        for warning in warnings:
            self._say(f"   This machine was busy, which may show in the figures: {warning}.")
        steps = {"best_effort": plain, "in_class": in_class, "failure": failure}
        return {**steps, "capture": str(capture), "warnings": warnings}

    def _best_effort(self) -> dict[str, Any]:
        self._say(f"\n2. h2 fills the short path with {format_rate(_BULK.rate)} of best-effort traffic.")
        self._say(
            f"   h1 sends {format_rate(_VIDEO.rate)} of video, unmarked, so it takes the shortest path too."
        )
        video = self._play(_VIDEO)
        figures = self._measure(video)
        video.stop()
        return figures

    def _in_class(self, shortest: list[str]) -> tuple[Player, dict[str, Any]]:
        (wanted,) = self._lab.plan.topology.classes
        self._say(
            f"\n3. The same video, now marked DSCP {wanted.dscp}. The routers measure their links' load,"
        )
        self._say(f"   and give this class a path with {format_rate(wanted.bandwidth)} free.")
        self._say("   It gets no priority in any queue, so only the routing differs.")
        video = self._play(replace(_VIDEO, dscp=wanted.dscp))
        self._wait(lambda: self._path(video) not in ([], shortest), "the class to leave the full path")
        return video, self._measure(video)

    def _failure(self, video: Player, shortest: list[str]) -> dict[str, Any]:
        self._say("\n4. h2 stops, and the video returns to the short path.")
        self._wait(lambda: self._path(video) == shortest, "the class to return to the short path")
        self._show_path(video)
        self._say(f"   Now the link between {_CUT[0]} and {_CUT[1]} fails under it.")
        before = video.now
        self._lab.fail_link(*_CUT)
        self._wait(lambda: self._path(video) != shortest, "the video to get round the failure")
        figures = self._measure(video, since=before)
        packets = video.packets("video").between(before, video.now - _LINGER_SECONDS)
        figures["outage"] = longest_outage(packets)
        outage = format_time(round(figures["outage"], 3)) if figures["lost"] else "none"
        self._say(f"     outage  {outage}, by the gap in the numbered packets, which are 1 ms apart")
        return figures

    def _play(self, flow: Flow) -> Player:
        self._players.append(player := self._stack.enter_context(Player(self._lab, [flow])))
        player.start()
        return player

    def _measure(self, video: Player, since: float | None = None) -> dict[str, Any]:
        start = video.now
        time.sleep(_MEASURE_SECONDS + _LINGER_SECONDS)
        packets = video.packets("video").between(start if since is None else since, start + _MEASURE_SECONDS)
        sent, lost = len(packets.sent), packets.lost
        path = self._show_path(video)
        self._say(f"     lost    {lost:,} of {sent:,} packets ({format_fraction(lost / max(sent, 1))})")
        return {"path": path, "sent": sent, "lost": lost}

    def _path(self, video: Player) -> list[str]:
        samples = video.paths("video", self._wiretap)
        return list(samples[-1].nodes) if samples else []

    def _show_path(self, video: Player) -> list[str]:
        path = self._path(video)
        self._say(f"     path    {' > '.join(path)}")
        return path

    @staticmethod
    def _wait(condition: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while not condition():
            if time.monotonic() > deadline:
                raise UserError(f"waited {_TIMEOUT_SECONDS:g} s in vain for {what}")
            time.sleep(0.05)


def _unused_name(folder: Path) -> Path:
    paths = (folder / f"qoslab-demo{f'-{n}' if n > 1 else ''}.pcapng" for n in itertools.count(1))
    return next(path for path in paths if not os.path.lexists(path))
