"""Runs every check. None of them changes anything on the machine."""

from typing import get_args

from qosd.config.settings import RecoverySettings, Settings
from qosd.doctor import fast_detection, features, firewall, interfaces, other_daemons, sysctls
from qosd.doctor.finding import Finding, Severity
from qosd.linux.linkdown import IPV6_CONF


def examine(settings: Settings | None, *, in_daemon: bool = False) -> list[Finding]:
    """Returns the findings, the gravest first. Without settings, no interface is checked.

    The daemon itself logs reverse-path filters and what fast detection lacks, so for it those are left out.
    """
    if not IPV6_CONF.exists():
        return [Finding("error", "kernel", "IPv6 is switched off", "boot without ipv6.disable=1")]
    findings = [
        *features.check_privileges(),
        *sysctls.check_forwarding(),
        *(interfaces.check(settings) if settings else ()),
        *features.check_kernel(settings),
        *(() if in_daemon else fast_detection.check(settings.recovery if settings else RecoverySettings())),
        *firewall.check_filters(settings),
        *(() if in_daemon else firewall.check_reverse_path_filters()),
        *other_daemons.check(settings),
        *sysctls.check_limits(),
    ]
    return sorted(findings, key=lambda each: get_args(Severity).index(each.severity))
