"""Fast reroute: the mechanism of the son paper, and BFD.

detection.py notices that a neighbour has gone quiet, helped by bfd.py, and false_death.py finds out
whether it or only the link has failed. backups.py holds a detour round every link. rerouting.py
makes the decisions of the paper's section 2.9, and migration.py and sleep.py tell them to others.
ordering.py times route changes so that they cannot loop. capabilities.py knows which other routers
take part, decision_log.py logs the decisions, and service.py joins them all and offers to the RIB.
"""
