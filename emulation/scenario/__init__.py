"""Scenarios: an experiment in one file, run once for each variant.

    file --reader.py--> Trials --a Backend--> Observations --analysis.py--> results --> output.py, ../report/

model.py holds those types. Only namespaces.py, the Backend that uses a lab, needs root or Linux.
simulator.py is the other Backend, and sweeps.py repeats it over seeds and loads.
"""
