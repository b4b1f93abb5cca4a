"""The tables, priorities, metrics and IDs that tell qosd's kernel state from that of other programs."""

from packets.addresses import Prefix

METRIC = 1100
"""Routes in our own tables have this metric. `KernelSettings` gives that of the main table."""
BACKUP_METRIC = 1101

RT_TABLE_MAIN = 254
CLASS_BASE = 20000
"""A class's table and the priority of its rule are both this plus its DSCP."""
CLASS_TABLES = range(CLASS_BASE + 1, CLASS_BASE + 64)
BACKUP_TABLE = 20100
BACKUP_PRIORITY = 32800  # After the main table.

FWMARK_TABLES = range(21000, 21000 + 0x1000)
REVERSE_PATH_PRIORITY = 0  # Before the local table, where a reverse-path check of our own address would fail.
FWMARK_PRIORITY = 19000  # Before the classes.
FWMARK_DROP_PRIORITY = 19001

NFLOG_GROUP = 18800

NEXTHOP_IDS = range(188_000_000, 189_000_000)
ALIASES = Prefix.parse("fe80:de70::/32")
"""A gateway address in this prefix stands for a neighbour and a detour label; see neighbors.py."""
