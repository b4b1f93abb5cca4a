"""Failure recovery: the mechanism of the son paper, and BFD.

detector.py notices that a neighbour has gone quiet, helped by bfd.py, and false_death.py finds out
whether it or only the link has failed. backups.py holds a detour round every link. rerouting.py
makes the decisions of the paper's section 2.9, and migration.py and sleep.py tell them to others.
ordering.py changes routes in an order that cannot loop. service.py joins them all, capabilities.py
knows which other routers take part, and narration.py puts the decisions into words for log.py.
"""
