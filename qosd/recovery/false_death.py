"""Asks, over another path, whether a silent neighbour or only the link has failed (son 2.4)."""

import math
from collections.abc import Callable
from typing import Literal

from packets.addresses import format_id
from packets.recovery_messages import FalseDeathReply, FalseDeathRequest, ListedRouter
from qosd.base.timers import Timer
from qosd.context import Context
from qosd.ospf.instance import Ospf
from qosd.ospf.neighbor import Neighbor
from qosd.recovery.detection import Failure, FailureDetector
from qosd.recovery.log import log

_TRIES = 3
_RETRY_INTERVAL = 0.025  # For each try, on top of the round trip.
_MAX_RELAYED = 256

FindPath = Callable[[Failure], tuple[list[int], float] | None]
"""Returns the routers of a path to the suspect that avoids the link, and its one-way delay."""


class _RepeatedRequest:
    """Sends a request a few times, and gives up when none was answered. `send` returns how long to wait."""

    def __init__(
        self,
        context: Context,
        send: Callable[[], float],
        give_up: Callable[[], None],
        after: float = 0.0,
    ) -> None:
        self._send, self.give_up = send, give_up
        self._tries = 0
        self.timer = Timer(context.clock, self._try)
        self.timer.start(after)

    def _try(self) -> None:
        if self._tries == _TRIES:
            self.give_up()
            return
        self._tries += 1
        wait = self._send()
        self.timer.start(wait if self._tries == _TRIES else _RETRY_INTERVAL)


class FalseDeath:
    """Sends, relays and answers packet types 8 and 9."""

    def __init__(
        self,
        context: Context,
        ospf: Ospf,
        detector: FailureDetector,
        find_path: FindPath,
        delay_to: Callable[[Neighbor], float],
        decided: Callable[[Failure], None],
    ) -> None:
        self._context = context
        self._ospf, self._detector = ospf, detector
        self._find_path, self._delay_to, self._decided = find_path, delay_to, decided
        self._random = context.own_random("false death")
        self._asked: dict[Failure, tuple[int, _RepeatedRequest]] = {}
        self._relayed: dict[tuple[int, int, int], _RepeatedRequest] = {}
        """The keys are the router that asks, its request's number, and the suspect."""
        self._repeat_timer = Timer(context.clock, self._ask_again)

    def ask(self, failure: Failure, after: float = 0.0) -> None:
        # Asking again keeps the number, so that a reply which is slower than the repeats still counts.
        number = self._asked[failure][0] if failure in self._asked else self._random.getrandbits(32)
        self.drop(failure)
        hello = failure.neighbor.interface.settings.hello
        self._repeat_timer.fire_within(hello / 2)
        first = self._find_path(failure)
        if first is None:
            self._decide(failure, "node", "no other path leads to it")
            return

        def send() -> float:
            # A second failure may have broken the first path, and a live router would be taken for dead.
            routers, delay = self._find_path(failure) or first
            path = tuple(map(ListedRouter, routers))
            self._send(routers[1], FalseDeathRequest(number, failure.neighbor.router_id, path))
            return 2 * delay + (_TRIES + 1) * _RETRY_INTERVAL  # The last hop has tries of its own to make.

        def give_up() -> None:
            # A short stall can stop the echoes and the reply alike, and a live router must not be avoided.
            if not failure.held or self._context.clock.now > failure.since + hello:
                self._decide(failure, "node", "no reply came in time")

        self._asked[failure] = number, _RepeatedRequest(self._context, send, give_up, after)

    def drop(self, failure: Failure) -> None:
        if failure in self._asked:
            self._asked.pop(failure)[1].timer.stop()

    def neighbor_lost(self, router: int) -> None:
        """Answers the open requests about that router at once."""
        if not self._detector.working(router):
            for key, question in list(self._relayed.items()):
                if key[2] == router:
                    question.timer.stop()
                    question.give_up()

    def receive(self, sender: Neighbor, message: FalseDeathRequest | FalseDeathReply) -> None:
        routers, own = [each.router for each in message.path], self._ospf.router_id
        position = routers.index(own) if own in routers else 0
        if not position or routers[position - 1] != sender.router_id or len(set(routers)) < len(routers):
            fault = f"a false-death packet from {format_id(sender.router_id)} has a wrong path"
            sender.interface.drop("dropped.wrong_path", fault)
        elif isinstance(message, FalseDeathReply):
            self._receive_reply(message, routers, position)
        elif position == len(routers) - 1:
            sender.send_extension(FalseDeathReply(message.number, 0, message.path[::-1]))
        elif position == len(routers) - 2:
            self._ask_the_suspect(sender, message, routers)
        else:
            self._send(routers[position + 1], message)

    def _ask_the_suspect(self, sender: Neighbor, request: FalseDeathRequest, routers: list[int]) -> None:
        """A dead router cannot say so, nor can a stock one say anything: the last hop answers for them."""
        key = routers[0], request.number, routers[-1]

        def answer(node_failed: int) -> None:
            self._relayed.pop(key, None)
            sender.send_extension(FalseDeathReply(request.number, node_failed, request.path[::-1]))

        suspect = self._detector.working(routers[-1])
        if suspect is None or not suspect.has_q_bit:
            answer(int(suspect is None))
        elif key not in self._relayed and len(self._relayed) >= _MAX_RELAYED:
            sender.interface.drop("dropped.too_many_questions", "too many false-death requests are open")
        elif key not in self._relayed:

            def send() -> float:
                suspect.send_extension(request)
                return 2 * self._delay_to(suspect) + _RETRY_INTERVAL

            self._relayed[key] = _RepeatedRequest(self._context, send, lambda: answer(1))

    def _receive_reply(self, reply: FalseDeathReply, routers: list[int], position: int) -> None:
        if position < len(routers) - 1:
            if question := self._relayed.pop((routers[-1], reply.number, routers[0]), None):
                question.timer.stop()
            self._send(routers[position + 1], reply)
            return
        for failure, (number, question) in self._asked.items():
            if number == reply.number:
                question.timer.stop()
                if not reply.node_failed:
                    # A late word from the router itself outweighs any guess.
                    self._decide(failure, "link", "it is alive")
                    self.drop(failure)
                else:
                    self._decide(failure, "node", f"{format_id(routers[1])} cannot reach it either")
                return

    def _ask_again(self) -> None:
        """The router may die after its link has, and a verdict on a lossy path may be wrong."""
        for failure in list(self._detector.failures.values()):
            if failure.forgotten_at == math.inf:
                self.ask(failure)

    def _decide(self, failure: Failure, verdict: Literal["link", "node"], reason: str) -> None:
        if failure.verdict != verdict:
            failure.verdict = verdict
            self._context.log.counters[f"recovery.verdicts.{verdict}"] += 1
            log(self._context, f"{failure.neighbor}: the {verdict} has failed ({reason})")
            self._decided(failure)

    def _send(self, router: int, message: FalseDeathRequest | FalseDeathReply) -> None:
        if neighbor := self._detector.working(router):
            neighbor.send_extension(message)
