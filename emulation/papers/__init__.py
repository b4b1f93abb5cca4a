"""The papers' experiments, and the comparison with the optimum.

Each experiment's `study(options)` returns a Study. Whether a claim holds follows from its checks alone.

qosr*, ccpf, son, xue, spider*   the experiments, by paper
optimum, bound                   the linear programs, and the study that compares qosd with them
findings, running                the types of a Study, and the means to run its jobs
output, report                   write its results.json and report.html
"""

PAPERS = ("qosr", "ccpf", "son", "xue", "spider")
IN_NAMESPACES = ("son", "xue", "spider")
