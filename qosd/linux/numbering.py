"""The numbers by which what we put in the kernel is told from everybody else's."""

from packets.addresses import Prefix

PROTOCOL = 188  # "ospf"
METRIC = 1100
"""With the protocol, it marks a route as ours. Connected (256) and static (1024) routes come first."""
BACKUP_METRIC = 1101

MAIN_TABLE = 254
CLASS_BASE = 20000
"""A class's table and the priority of its rule are both this plus its DSCP."""
CLASS_TABLES = range(CLASS_BASE + 1, CLASS_BASE + 64)
BACKUP_TABLE = 20100
BACKUP_PRIORITY = 32800  # After the main table.

EXIT_TABLES = range(21000, 21000 + 0x1000)
EXIT_PRIORITY = 19000  # Before the classes.
DEAD_EXIT_PRIORITY = 19001
MARK_MASK = 0x1FFF0000
MARK_EXIT = 0x10000000
"""Set on a packet that must leave by an exit. The mask's other bits hold the exit's number."""
MARK_SHIFT = 16

NEXTHOP_IDS = range(188_000_000, 189_000_000)
ALIASES = Prefix.parse("fe80:de70::/32")
"""Gateways that stand for a neighbour and a detour label."""
