"""Answers applications' Pre_Resv (ccpf 2.3) with paths that last for as long as they are renewed."""

from collections.abc import Callable
from functools import partial

from packets.addresses import Prefix, format_address
from packets.codepoints import TCP, UDP
from packets.errors import MalformedPacket
from packets.pre_resv import (
    NO_PRICE,
    Outcome,
    PreResv,
    PreResvAnswer,
    ServiceType,
    decode_datagram,
    encode_datagram,
)
from qosd.base.errors import UserError
from qosd.base.timers import Timer
from qosd.base.token_bucket import TokenBucket
from qosd.base.units import Rate, format_rate
from qosd.config.lsp import PathSettings, RequestSettings
from qosd.lsp.path_table import PathTable
from qosd.lsp.signalling import Signalling
from qosd.paths.request import Service

MAX_LEASES = 256
MAX_LIFETIME = 600

_REQUESTS_PER_SECOND = 100
_PROTOCOLS = {TCP: "tcp", UDP: "udp"}
_SERVICES: dict[ServiceType, Service] = {
    ServiceType.BEST_EFFORT: "best-effort",
    ServiceType.CONTROLLED_LOAD: "controlled-load",
    ServiceType.GUARANTEED: "guaranteed",
}

Reply = Callable[[bytes], None]


class Leases:
    """Grants paths to applications within the configured limits, and removes those that expire."""

    def __init__(self, signalling: Signalling, path_table: PathTable) -> None:
        self._signalling = signalling
        self._context = signalling.context
        self._path_table = path_table
        self._settings: RequestSettings | None = None
        self._leases: dict[str, tuple[str, Timer]] = {}
        """Maps a path's name to the interface that asked for it and its expiry timer."""
        self._rate_limit = TokenBucket(self._context.clock, 1 / _REQUESTS_PER_SECOND, _REQUESTS_PER_SECOND)

    def configure(self, settings: RequestSettings | None) -> None:
        self._settings = settings
        for name, (interface, _) in reversed(list(self._leases.items())):
            if not settings or interface not in settings.interfaces or self._held() > settings.bandwidth:
                self._end(name, "the configuration no longer allows it")

    def receive(self, interface: str, sender: int, data: bytes, reply: Reply) -> None:
        """Handles one Pre_Resv datagram. `reply` is called now, later, or never."""
        settings, count_fault = self._settings, self._context.log.count_fault
        if settings is None or interface not in settings.interfaces:
            return
        if not self._rate_limit.take():
            count_fault("requests.too_fast", interface, f"over {_REQUESTS_PER_SECOND} Pre_Resv a second")
            return
        # An off-link sender could use us as a reflector, or steer traffic that is not its own.
        if not any(
            each.covers(Prefix(sender, 128)) for each in self._signalling.ospf.interfaces[interface].prefixes
        ):
            count_fault(
                "requests.off_link", interface, f"{format_address(sender)} has no address of this link"
            )
            return
        try:
            request, url = decode_datagram(PreResv, data)
        except MalformedPacket as error:
            count_fault("requests.malformed", interface, f"from {format_address(sender)}: {error}")
            return
        answer = partial(self._answer, request, reply)
        try:
            if sender != request.server:
                raise UserError(f"only {format_address(request.server)} itself may ask for its traffic")
            self._serve(settings, interface, request, url, answer)
        except UserError as error:
            count_fault("requests.refused", interface, f"refused {format_address(sender)}: {error}")
            answer(Outcome.REFUSED, str(error))

    def _serve(
        self,
        settings: RequestSettings,
        interface: str,
        request: PreResv,
        url: str,
        answer: Callable[[Outcome, str], None],
    ) -> None:
        wanted = _path_for(request)
        name, path = wanted.name, self._path_table.paths.get(wanted.name)
        if not request.lifetime:
            self._end(name, "the application gave it up")
            answer(Outcome.RELEASED, "")
            return

        def done(refusal: str | None) -> None:
            if granted := None if refusal else self._path_table.paths[name]:
                self._leases[name][1].start(min(request.lifetime, MAX_LIFETIME))
                answer(Outcome.GRANTED, granted.tunnel.describe())
            else:
                answer(Outcome.REFUSED, refusal or "")

        if path and path.awaits_answer:
            return  # A repeat; the first is about to be answered.
        if path and name in self._leases and path.settings == wanted and path.tunnel.working:
            done(None)
            return
        for gone in self._leases.keys() - self._path_table.paths.keys():
            self._end(gone, "")
        left = settings.bandwidth - self._held(excluding=name)
        if wanted.bandwidth > left:
            allowed = format_rate(settings.bandwidth)
            raise UserError(f"applications may hold {allowed} here, of which {format_rate(left)} is left")
        if name not in self._leases:
            if len(self._leases) >= MAX_LEASES:
                raise UserError(f"applications already hold {MAX_LEASES} paths here, which is the limit")
            expiry = Timer(self._context.clock, partial(self._end, name, "the application did not renew it"))
            expiry.start(MAX_LIFETIME)
            self._leases[name] = interface, expiry
        self._signalling.record(
            f"path {name}: asked for as {wanted.service}" + (f", for {url!r}" if url else "")
        )
        self._path_table.add(wanted, "application", done)

    def _answer(self, request: PreResv, reply: Reply, outcome: Outcome, text: str) -> None:
        lifetime = min(request.lifetime, MAX_LIFETIME) if outcome is Outcome.GRANTED else 0
        reply(encode_datagram(PreResvAnswer(outcome, lifetime, request.request_id), text))

    def _held(self, excluding: str = "") -> int:
        paths = (each for name, each in self._path_table.paths.items() if name != excluding)
        return sum(max(p.settings.bandwidth, p.wanted.bandwidth) for p in paths if p.origin == "application")

    def _end(self, name: str, why: str) -> None:
        if name in self._leases:
            self._leases.pop(name)[1].stop()
            if name in self._path_table.paths and self._path_table.paths[name].origin == "application":
                self._path_table.remove(name, why)


def _path_for(request: PreResv) -> PathSettings:
    if request.protocol not in _PROTOCOLS:
        raise UserError(f"protocol {request.protocol} is neither TCP nor UDP")
    server, client = format_address(request.server), format_address(request.client)
    guaranteed = request.service is ServiceType.GUARANTEED
    ends = f"[{server}]:{request.server_port or '*'} to [{client}]:{request.client_port or '*'}"
    try:
        return PathSettings(
            name=f"{_PROTOCOLS[request.protocol]} {ends}",
            to=client,
            source=server,
            protocol=request.protocol,
            udp_port=request.client_port or None if request.protocol == UDP else None,
            tcp_port=request.client_port or None if request.protocol == TCP else None,
            source_port=request.server_port or None,
            bandwidth=Rate(0 if request.service is ServiceType.BEST_EFFORT else request.bandwidth),
            price=None if request.price == NO_PRICE else request.price,
            algorithm="ccpf",
            service="guaranteed-low-delay"
            if guaranteed and request.low_delay
            else _SERVICES[request.service],
            guaranteed=guaranteed,
        )
    except ValueError as error:
        raise UserError(str(error)) from None
