"""OSPFv3: RFC 5340, which leans on RFC 2328 for everything but addresses.

instance.py receives packets and owns the rest. interface.py and neighbor.py are the two state
machines, fed by hello.py and election.py. exchange.py brings an adjacency up; flooding.py,
retransmission.py and ageing.py keep database.py in step. own_lsas.py decides what this router
says and origination.py says it. topology.py turns the database into a graph, and routing.py
that graph into routes.
"""
