"""Topologies in every format, scenarios, the router's configuration, and the units inside them all."""

import contextlib
import json
import math
from importlib import resources
from pathlib import Path
from unittest import mock

from emulation.scenario.reader import load_scenario
from emulation.topology import sources
from qosd.base.errors import UserError
from qosd.base.schema import DottedId, read_bytes, to_plain
from qosd.base.units import Delay, Fraction, Rate, Seconds, format_fraction, format_rate, format_time
from qosd.config.toml_file import dump_config, load_config
from tests.fuzz.scratch import as_file
from tests.fuzz.target import Target

_SEEDS = Path(__file__).with_name("seeds")
_QUANTITIES = ("10Mbit", "1.5 Gbps", "2e3 kbit/s", "10ms", ".5 \u00b5s", "3 min", "2.5%", "1,5", "10.0.0.1")


def _seeds(*patterns):
    files = [file for pattern in patterns for file in sorted(_SEEDS.glob(pattern))]
    return [file.read_bytes() for file in files]


def _in_other_encodings(seeds):
    text = seeds[0].decode().replace("\n", "\r\n")
    return [*seeds, text.encode("utf-16"), text.encode("cp1252")]


@contextlib.contextmanager
def _only_file(data, name):
    """The input as a file. No `base` that it names may read another file of this machine."""

    def read_own(wanted):
        if wanted != path:
            raise UserError(f"{wanted}: not the fuzzer's file")
        return read_bytes(path)

    with as_file(data, name) as path, mock.patch.object(sources, "read_bytes", read_own):
        yield path


def _topology_named(name):
    def run(data):
        with _only_file(data, name) as path, contextlib.suppress(UserError):
            _check_topology(sources.load_topology(str(path)))

    return run


def _check_topology(topology):
    names = [each.name for each in (*topology.routers, *topology.hosts)]
    assert len(set(names)) == len(names) and all(name and name.isprintable() for name in names)
    for link in topology.links:
        assert len(set(link.ends)) == len(link.ends) > 1 and set(link.ends) <= set(names)
        assert 1000 <= link.bandwidth <= 10**14 and link.delay >= 0 and 0 <= link.loss <= 1
    json.dumps(to_plain(topology), allow_nan=False)


def _read_scenario(data):
    with _only_file(data, "input.yaml") as path, contextlib.suppress(UserError):
        for trial in load_scenario(path).trials:
            _check_topology(trial.topology)


def _scenarios():
    folder = resources.files("topologies") / "scenarios"
    small = [(folder / f"{name}.yaml").read_bytes() for name in ("fish", "protection", "silent-failure")]
    return _seeds("scenario*.yaml") + small


def _read_config(data):
    with as_file(data, "input.toml") as path:
        try:
            settings = load_config(path)
        except UserError:
            return
        path.write_text(dump_config(settings), encoding="utf-8")
        assert load_config(path) == settings


def _read_units(data):
    text = data.decode(errors="surrogateescape")
    values = [text]
    for number in (int, float):
        with contextlib.suppress(ValueError):
            values.append(number(text))
    formats = {Rate: format_rate, Seconds: format_time, Delay: format_time, Fraction: format_fraction}
    for kind, show in (formats | {DottedId: str}).items():
        for value in values:
            try:
                parsed = kind.parse(value)
            except ValueError:
                continue
            assert parsed >= 0 and show(parsed)
            assert math.isclose(kind.parse(to_plain(parsed)), parsed)


GML = Target(_topology_named("input.gml"), lambda: _in_other_encodings(_seeds("*.gml")), is_text=True)
XML = Target(
    _topology_named("input.xml"), lambda: _in_other_encodings(_seeds("*.graphml", "*.xml")), is_text=True
)
TABLES = Target(_topology_named("input.txt"), lambda: _in_other_encodings(_seeds("*.txt")), is_text=True)
TOPOLOGY = Target(_topology_named("input.yaml"), lambda: _seeds("topology*.yaml"), is_text=True)
SCENARIO = Target(_read_scenario, _scenarios, is_text=True)
CONFIG = Target(_read_config, lambda: _seeds("*.toml"), is_text=True)
UNITS = Target(_read_units, lambda: [each.encode() for each in _QUANTITIES], is_text=True)
