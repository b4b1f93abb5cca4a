"""QoS routing, from measurement to class routes.

Measurement   load.py measures load, and probing.py and loss.py measure delay, jitter and loss.
              reservations.py counts reserved bandwidth. monitor.py combines all these for each link.
Advertising   advertising.py originates the QoS LSA when policies.py finds that the figures changed enough.
Routes        link_state.py reads all routers' figures into a graph, and classes.py computes one class's
              routes from it. class_routing.py schedules that and offers the routes to the RIB.
"""
