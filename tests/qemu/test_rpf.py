"""The exemption leans on how the kernel's `fib` lookup treats marks, so it is tried on this older one too."""

from tests.qosd.linux.test_rpf import (  # noqa: F401
    bench,
    net,
    pytestmark,
    test_a_neighbours_packets_pass_and_go_their_usual_way_while_spoofed_ones_are_dropped,
)
