"""Tries what fast detection needs of the kernel, in a network namespace that is thrown away."""

import concurrent.futures
import contextlib
import ctypes
from collections.abc import Iterator
from subprocess import SubprocessError

from qosd.config.settings import RecoverySettings
from qosd.doctor.finding import Finding
from qosd.doctor.nft_command import run_nft
from qosd.linux.echo_clock import CLOCK_IN, EchoClock
from qosd.linux.netlink import Channel

_CLONE_NEWNET = 0x40000000
_NFT_FEATURES = {
    "the netdev ingress hook": ("CONFIG_NF_TABLES_NETDEV", "ingress", ""),
    "the netdev egress hook": ("CONFIG_NETFILTER_EGRESS", "egress", ""),
    "`fwd` in the egress hook": ("CONFIG_NFT_FWD_NETDEV, from Linux 5.17 on", "egress", "fwd to lo"),
    "`dup`": ("CONFIG_NFT_DUP_NETDEV", "ingress", "dup to lo"),
    "`limit`": ("CONFIG_NFT_LIMIT", "ingress", "limit rate 1/second"),
    "`numgen`": ("CONFIG_NFT_NUMGEN", "ingress", "numgen inc mod 2 0"),
    "`log group`": ("CONFIG_NFT_LOG and CONFIG_NETFILTER_NETLINK_LOG", "ingress", "log group 1"),
}
"""Each has the kernel's option for it, and a hook and a rule that try it."""


def check(settings: RecoverySettings) -> Iterator[Finding]:
    if not (settings.enabled and settings.fast_detection):
        return
    # The namespace is that thread's alone, and ends with it.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        lack = pool.submit(_first_lack, settings).result()
    if lack:
        problem = f"{lack[0]}, so silent failures are left to Hellos and BFD"
        remedy = f"use a kernel with {lack[1]}, or set fast_detection = false under [recovery]"
        yield Finding("warning", "fast detection", problem, remedy)


def _first_lack(settings: RecoverySettings) -> tuple[str, str] | None:
    if ctypes.CDLL(None).unshare(_CLONE_NEWNET):
        return None  # It takes CAP_SYS_ADMIN. The daemon logs what it lacks when it first needs it.
    with contextlib.closing(Channel()) as channel:
        try:
            EchoClock(channel).set_period(settings.echo_interval)
        except OSError as error:
            return str(error), "CONFIG_VETH and CONFIG_NET_SCH_TBF"
    for name, (option, hook, rule) in _NFT_FEATURES.items():
        chain = f'chain trial {{ type filter hook {hook} device "{CLOCK_IN}" priority 0; {rule}\n}}'
        try:
            run_nft("--check", f"table netdev trial {{ {chain}\n}}")
        except (OSError, SubprocessError):
            return f"nftables lacks {name}", option
    return None
