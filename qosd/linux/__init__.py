"""The kernel's forwarding state and counters, through netlink and nftables. Start reading at kernel.py."""
