"""The papers' experiments, and the comparison with the optimum.

Each experiment's `study(options)` returns a Study. Whether a claim holds follows from its checks alone.

qosr*, ccpf, son, xue, spider*   the experiments, by paper
optimum, bound                   the linear programs, and the study that compares qosd with them
findings, running                the types of a Study, and the means to run its jobs
output, report, markdown         write its results.json, its report.html and its section of the manual
stored                           draws the stored results of a study, a run or a sweep again
comparison                       the scenario of `qoslab compare`
"""

PAPERS = ("qosr", "ccpf", "son", "xue", "spider")
IN_NAMESPACES = ("son", "xue", "spider")
