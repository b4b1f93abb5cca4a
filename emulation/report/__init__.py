"""Self-contained HTML reports.

page, charts, confidence        HTML, SVG charts and confidence intervals, for any report
scenario, network_map, tables   the report of a scenario, drawn from its results.json alone
"""
