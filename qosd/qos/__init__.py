"""QoS routing, from measurement to class routes.

load.py and probing.py measure the links. advertising.py puts the figures in the QoS LSA when
policies.py says that they changed enough. link_state.py reads everybody's figures into a graph,
and classes.py turns that into routes.
"""
