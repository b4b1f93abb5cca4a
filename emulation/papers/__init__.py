"""The papers' experiments, and the comparison with the optimum.

Each module's `study(options)` returns a Study (findings.py), which report.py draws. Whether a claim
holds is worked out from its checks, and from nothing else.
"""

PAPERS = ("qosr", "ccpf", "son", "xue", "spider")
IN_NAMESPACES = ("son", "xue", "spider")
