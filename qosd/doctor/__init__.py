"""Finds what on this machine will break routing or recovery, for `qosd doctor` and the daemon's log."""
