"""What the lab says of a stock daemon that has ended."""

from pathlib import Path
from types import SimpleNamespace

from emulation.lab import daemons


def test_apparmor_is_named_only_if_it_enforces_a_profile_of_frr(tmp_path, monkeypatch):
    monkeypatch.setattr(daemons, "_APPARMOR_PROFILES", profiles := tmp_path / "profiles")
    frr = daemons.Frr(SimpleNamespace(key="r1"), Path())
    assert frr.explain_exit() == ""
    profiles.write_text("ospf6d (complain)\nman_filter (enforce)\n")
    assert frr.explain_exit() == ""
    profiles.write_text("ospf6d (enforce)\nstaticd (enforce)\n")
    assert "AppArmor confines staticd, ospf6d" in frr.explain_exit()
