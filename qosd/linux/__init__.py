"""The only code that touches the kernel: the raw socket, netlink, nftables and counters."""
