"""Fast reroute and ordered convergence: the mechanism of the son paper, with node protection and BFD.

Knowing      capabilities.py and links.py read what the other routers say. detection.py notices a failed
             neighbour, helped by bfd.py, and false_death.py finds out whether it or only the link failed.
Repairing    backup_paths.py computes backups, backups.py advertises them, and repairs.py installs them.
Converging   convergence.py decides whether routes change in order, and ordering.py times the changes.
The paper    rerouting.py makes the decisions of its section 2.9, migration.py and sleep.py send them,
             and decision_log.py logs them.

service.py joins them all.
"""
