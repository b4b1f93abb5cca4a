"""Continuous balancing: keeps the busiest link of an area near its lowest possible use.

Every router:  measurement.py measures its demands and link loads, and floods them as its report. lsas.py
               reads the reports and the plan. forwarding.py installs its part of the plan, in which
               hash_ranges.py keeps flows on their paths.
The planner:   The router with the highest ID runs planner.py, which decides when to solve and when to flood
               a new plan. It hands the driver a problem.py, to be solved away from the event loop.
The solver:    solver.py judges plans on a model.py of the area, and finds a better one with the
               linear_program.py, whose columns come from pricing.py. Only these four import numpy.

service.py puts the first two groups together for the router.
"""
