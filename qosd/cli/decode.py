"""`qosd decode`."""

import argparse
import contextlib
import gzip
import json
import sys
import zlib
from collections.abc import Iterator

from packets.capture_file import DamagedCapture, Frame, NotACapture, Read, read_frames
from packets.capture_frames import READABLE, OspfFinder, describe_link_type
from qosd.base.errors import UserError
from qosd.cli.output import Commands, add_command, note

_ROW = "{:>6}  {:>11}  {:<15}  {:<20}  {}"


def register(commands: Commands) -> None:
    summary = "list the OSPFv3 packets of a pcap or pcapng file"
    example = "qosd decode ab.pcapng\nqoslab capture a b -w - | qosd decode - --json"
    decode = add_command(commands, "decode", _decode, summary, example)
    decode.add_argument("capture", metavar="CAPTURE", help="it may be gzipped; - is standard input")


def _decode(arguments: argparse.Namespace) -> int:
    from qosd.cli.packet_views import describe_packet, summarise  # It would slow every other command.

    name = "standard input" if arguments.capture == "-" else arguments.capture
    finder, frames, packets, origin = OspfFinder(), 0, 0, None
    with _opened(arguments.capture) as read:
        for frame in _good_frames(name, read):
            frames, origin = frame.number, frame.time if origin is None else origin
            if not (datagram := finder.find(frame)):
                continue
            packet = describe_packet(frame, datagram)
            if "error" in packet:
                note(f"{name}: frame {frame.number}: {packet['error']}")
            if arguments.json:
                line = json.dumps(packet)
            else:
                if not packets:
                    print(_ROW.format("frame", "time", "router", "type", "contents"))
                time = "-" if frame.time is None or origin is None else f"{frame.time - origin:.6f}"
                router = packet["router_id"] or "-"
                line = _ROW.format(frames, time, router, packet["name"], summarise(packet))
            print(line, flush=arguments.capture == "-")
            packets += 1
    _report(name, finder, frames, packets)
    return 0


@contextlib.contextmanager
def _opened(name: str) -> Iterator[Read]:
    if name == "-" and sys.stdin.isatty():
        raise UserError("- reads a capture from standard input: pipe one in, or name a file")
    with open(sys.stdin.fileno() if name == "-" else name, "rb", closefd=name != "-") as file:
        yield gzip.GzipFile(fileobj=file).read if file.peek(2)[:2] == b"\x1f\x8b" else file.read


def _good_frames(name: str, read: Read) -> Iterator[Frame]:
    frame = None
    try:
        for frame in read_frames(read):
            yield frame
    except NotACapture as error:
        raise UserError(f"{name} is no capture: {error}") from None
    except (DamagedCapture, EOFError, zlib.error, gzip.BadGzipFile) as error:
        cause = "the file is cut short" if isinstance(error, EOFError) else error
        if frame is None:
            raise UserError(f"{name}: {cause} before its first frame") from None
        note(f"{name}: {cause} after frame {frame.number}; the rest is not read")


def _report(name: str, finder: OspfFinder, frames: int, packets: int) -> None:
    if finder.unreadable:
        kinds = ", ".join(
            f"{describe_link_type(code)} in {n} frames" for code, n in finder.unreadable.items()
        )
        message = f"{name}: cannot read {kinds}; it can read {READABLE}"
        if finder.unreadable.total() == frames:
            raise UserError(message)
        note(message)
    if finder.incomplete:
        note(f"{name}: {finder.incomplete} fragmented packets lack a part, and are left out")
    if finder.encrypted:
        note(f"{name}: {finder.encrypted} frames are ESP, which is not decrypted")
    note(f"{packets} OSPFv3 packets in {frames} frames")
