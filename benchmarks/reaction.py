"""How long a real router takes to react: the three times that the simulator gives its routers.

sudo python benchmarks/reaction.py [FAILURES]

A path crosses a - b - c on links without delay, and b - c loses and regains its carrier again and again.
"""

import argparse
import statistics
import tempfile
from pathlib import Path

from emulation import parse_scenario, run_scenario
from emulation.sim.reaction import MEASURED
from packets.capture_file import read_frames
from packets.codepoints import IP_PROTOCOL, PacketType
from qosd.cli.output import note, print_table

NEXT_HEADER, OSPF_TYPE = 20, 55
DOWN = 0.5
# An ingress keeps off a failed link for 3 s.
SCENARIO = """
version: 1
duration: {duration}s
topology: {{routers: [a, b, c], links: [[a, b], [b, c]]}}
traffic: [{{name: stream, source: a, target: c, rate: 4Mbit, size: 125, port: 5004, start: 1s}}]
timeline:
  - {{at: 0s, request: {{name: p, router: a, to: c, bandwidth: 5Mbit, udp_port: 5004}}}}
  - {{at: 2s, flap: [b, c], down: {down}s, up: 3.5s, times: {failures}}}
captures: [[a, b]]
"""


def signalling(file: Path, origin: float) -> list[tuple[float, int]]:
    """Reads the time and type of each OSPF packet."""
    with file.open("rb") as capture:
        frames = (each for each in read_frames(capture.read) if each.data[NEXT_HEADER] == IP_PROTOCOL)
        return sorted((each.time - origin, each.data[OSPF_TYPE]) for each in frames)


def measure(failures: int) -> dict[str, list[float]]:
    scenario = parse_scenario(SCENARIO.format(duration=2 + 4 * failures, down=DOWN, failures=failures))
    with tempfile.TemporaryDirectory() as folder:
        results = run_scenario(scenario, Path(folder))
        (variant,) = results.data["variants"]
        seen = signalling(Path(folder, scenario.trials[0].captures[0].file), variant["origin"])
    for warning in results.warnings:
        note(warning)

    def waits(starts: list[float], kind: PacketType) -> list[float]:
        """A packet that has no answer is left out."""
        ends = [time for time, each in seen if each == kind]
        found = (next((end - start for end in ends if end > start), DOWN) for start in starts)
        return [each for each in found if each < DOWN]

    lost_at = [each["start"] for each in variant["flows"][0]["outages"] if each["duration"] > DOWN / 2]
    set_up_at = [time for time, kind in seen if kind == PacketType.PATH_SETUP]
    packet = waits(set_up_at, PacketType.PATH_ACK)
    confirmed = waits(set_up_at, PacketType.PATH_CONFIRM)
    return {
        "carrier": waits(lost_at, PacketType.PATH_NOTICE),
        "packet": packet,
        # Until b confirms, three packets are handled and two routers write, each in turn.
        "labels": [(whole - 3 * statistics.median(packet)) / 2 for whole in confirmed],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("failures", nargs="?", type=int, default=20, metavar="FAILURES")
    rows = []
    for name, times in measure(parser.parse_args().failures).items():
        figures = min(times), statistics.median(times), max(times), getattr(MEASURED, name)
        rows.append((name, len(times), *(f"{1000 * each:.1f} ms" for each in figures)))
    print_table(("STEP", "SAMPLES", "LEAST", "MEDIAN", "MOST", "SIMULATOR"), rows)


if __name__ == "__main__":
    main()
