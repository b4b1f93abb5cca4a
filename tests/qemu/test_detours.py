"""Detours lean on how the kernel treats nexthop objects, so they are tried on this older one too."""

from tests.qosd.linux.test_detours import (  # noqa: F401
    net,
    pytestmark,
    ring,
    test_a_standby_detour_carries_nothing_and_an_active_one_everything,
    test_the_kernel_switches_by_itself_when_carrier_is_lost,
)
