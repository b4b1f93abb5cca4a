"""Test traffic as values, for the lab and the simulator alike.

flow       what is sent, and when each packet is due
records    what arrived, and the outages
measures   throughput, loss, delay, jitter and reordering, from the records
pcapng     the capture file writer

lab/instruments/ sends the traffic in namespaces, and sim/ in virtual time.
"""
