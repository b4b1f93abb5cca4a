"""Test traffic.

flow.py and records.py say what is sent and what came of it, and need no namespaces. In a lab, player.py and
its worker.py move UDP, tcp.py runs iperf3, and wiretap.py sees where packets go.
"""
