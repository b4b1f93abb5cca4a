"""A scenario is an experiment in one file, which is run once for each variant. Start reading at runner.py.

    file --reader.py--> Trials --a Backend--> Observations --analysis.py--> results --output.py--> files

model, events                     the types in that diagram
reader, schema, flows, timeline   read and check the file
trace                             reads a CSV trace of a link
namespaces, simulator             the two backends; only namespaces.py needs root or Linux
analysis, expectations, results   compute the figures, and judge the expectations
router_health, pitfalls           find what voids a run, and what would make a comparison mislead
output, folders, termination      write the files, and clean up after a signal
sweeps                            repeat a scenario over seeds and loads
"""
