"""Sends test traffic through a running lab, and measures it.

player, worker   send and receive numbered UDP packets
tcp              runs iperf3
commands         runs a timeline's shell commands
wiretap          sees control packets, and the paths of traced data packets
meters           samples the ports' byte counters and the CPU load
periodic         the background thread on which an instrument collects
"""
