"""The pieces that every other package builds on.

timers.py, token_bucket.py and log.py serve the running router. driver.py has the types that drivers see,
and offers.py those that the RIB takes. schema.py, units.py and errors.py deal with the user's input.
"""
