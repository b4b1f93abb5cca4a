"""Runs many of the shipped routers in virtual time, without root. Start reading at network.py.

network, nodes                 the event loop, and the machines and links that it drives
reaction                       the time that a router takes to react
data_plane                     what the kernel would do with a data packet
packet_traffic, queues         traffic as single packets, and the links' queues
fluid_traffic, fluid           traffic as rates
capture                        simulated frames as pcapng
sweep                          many simulations in parallel
"""
