"""OSPFv3 (RFC 5340), which follows RFC 2328 in everything but addressing.

Instance      instance.py owns the areas (area.py) and interfaces, and schedules origination and SPF.
Input         reception.py checks and dispatches each packet, and authentication.py verifies it.
Adjacencies   interface.py, virtual_link.py and neighbor.py are the state machines (states.py).
              hello.py, election.py, exchange.py and requests.py drive them.
LSDB          lsdb.py stores LSAs, decoded.py decodes them, and lsdb_limit.py bounds their number.
Flooding      flooding.py, retransmission.py and ageing.py synchronise the LSDBs. batches.py fills packets.
Origination   own_lsas.py, summaries.py (ABR) and redistribution.py (ASBR) build this router's LSAs.
              lsa_ids.py numbers them, and origination.py installs, refreshes and flushes them.
Routes        topology.py turns the LSDBs into a graph. routing.py and external_routes.py compute
              the routes (route.py) from it.
Restart       restart.py and gr_helper.py are the two roles of graceful restart.
"""
