"""Explicit paths, in the terms of RSVP-TE. A path is a tunnel, which has one or several LSPs.

Every router:  signalling.py sets LSPs up and keeps their state (state.py), admission.py checks bandwidth,
               reliable_sender.py retransmits, constraints.py encodes constraints, spiders.py forwards
               spiders, and protection.py repairs LSPs next to a failure.
The head end:  cspf.py and spider_search.py find explicit routes in te_database.py, and tunnel.py signals
               them with make-before-break.
Its clients:   path_table.py holds each named_path.py that an operator or an application (leases.py) asks
               for, and engineering.py moves traffic off congested links.
In balance/:   The other method of traffic engineering, whose paths are flooded and not signalled.

service.py puts these together for the router.
"""
