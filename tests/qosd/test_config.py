import re

import pytest

from qosd.base.errors import UserError
from qosd.config.toml_file import dump_config, load_config

EXAMPLE = """\
router_id = "10.0.0.1"
control_socket = "r1.sock"

[[class]]
name = "video"
dscp = 34
bandwidth = "4Mbit"
algorithm = "wsp"

[[interface]]
name = "lo"
passive = true

[[interface]]
name = "e0"
type = "point-to-point"
area = "0.0.0.0"
cost = 10
hello = 1
dead = 4
bandwidth = "100Mbit"
bfd = true
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "r1.toml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "r1.toml")

    return load


def test_example(load, tmp_path):
    settings = load(EXAMPLE)
    assert (settings.router_id, settings.control_socket) == (0x0A000001, str(tmp_path / "r1.sock"))
    assert [(each.name, each.dscp, each.bandwidth) for each in settings.classes] == [("video", 34, 4_000_000)]
    assert [
        (each.name, each.passive, each.dead_interval, each.bandwidth) for each in settings.interfaces
    ] == [
        ("lo", True, 40, None),
        ("e0", False, 4, 100_000_000),
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_as_windows_saves_it(load, encoding):
    assert load(EXAMPLE.replace("\n", "\r\n"), encoding) == load(EXAMPLE)


@pytest.mark.parametrize(
    "line", ["protocol = 4", "protocol = 256", "metric = 0", "metric = 1023", "metric = 256"]
)
def test_our_routes_cannot_be_numbered_like_the_kernels_own(load, line):
    with pytest.raises(UserError, match=r"r1\.toml: kernel"):
        load(f"{EXAMPLE}[kernel]\n{line}")


def test_written_settings_read_back(load):
    settings = load(EXAMPLE.replace('"video"', r'"a \"b\"\n[[c]] 北京"'))
    assert load(dump_config(settings)) == settings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"100Mbit"', "100Mbit", "line 21"),
        ('router_id = "10.0.0.1"', "", "missing key `router_id`"),
        ("10.0.0.1", "0.0.0.0", "router_id: 0.0.0.0 means 'no router'"),
        ("cost", "cots", "[[interface]] number 2 (e0): cots: unknown key; did you mean 'cost'?"),
        ("dead = 4", "dead = 1", "(e0): dead (1 s) must be longer than hello (1 s)"),
        ("hello = 1", 'hello = "500ms"', "hello must be a whole number of seconds"),
        ('"e0"', '"lo"', "number 2 (lo): name: 'lo' is given twice"),
        ('"e0"', '"sixteen-letters-"', "is no interface name"),
        ('area = "0.0.0.0"', "keys = [7]", "(e0): keys: no [[key]] has the id 7"),
        ("34", "48", "dscp 48 is taken"),
        ('"wsp"', '"magic"', "[[class]] number 1 (video): algorithm: "),
        ("[[class]]", "[class]", "class: expected a list"),
    ],
)
def test_errors_name_file_place_and_cause(load, old, new, message):
    with pytest.raises(UserError, match=rf"r1\.toml: .*{re.escape(message)}"):
        load(EXAMPLE.replace(old, new))


BEYOND_PRINTING = {
    "decimal": ("router_id = " + "9" * 5000, "64 bits"),
    "hexadecimal": ("[[interface]]\nname = 0x" + "f" * 4000, "interface.1.name: .* 64 bits"),
    "lists": ("a = " + "[" * 2000, "nested too deeply"),
    "tables": ("router_id = {" + "a." * 3000 + "a = 1}", "router_id: .* nested too deeply"),
    "key like a place": ("'a` - at `$.b' = 1", r"a` - at `\$.b: unknown key"),
}


@pytest.mark.parametrize("case", BEYOND_PRINTING)
def test_what_would_break_the_error_message_is_refused(tmp_path, case):
    text, cause = BEYOND_PRINTING[case]
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(UserError, match=cause):
        load_config(tmp_path / "r.toml")
