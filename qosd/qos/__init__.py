"""QoS routing, from measurement to class routes.

Measurement   load.py measures load, and probing.py and loss.py measure delay, jitter and loss. For a class,
              class_shares.py has what a link leaves it, queue_probing.py its wait, and demands.py its
              traffic; damping.py steadies the first two. reservations.py counts reserved bandwidth.
              monitor.py combines all these for each link.
Advertising   advertising.py originates the QoS LSA when policies.py finds that the figures changed enough.
              class_load.py advertises the demands and the overloaded links.
Routes        link_state.py reads all routers' figures into a graph. class_paths.py runs a class's algorithm
              over it, within the routers of island.py, and classes.py makes this router's routes of that.
              class_routing.py schedules it and offers the routes to the RIB.
Spreading     coordinator.py floods other routes for a class that overflows, and weight_search.py fits their
              weights to large flows.
Requests      precomputation.py keeps the tables that answer route queries and explicit paths.
"""
