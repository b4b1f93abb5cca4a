"""Self-contained HTML reports, and their figures as files.

page, gallery                   HTML, and the figures of one report as SVG, PDF and CSV
charts, network_map, placement  the figures, drawn with matplotlib
scenario, sweep                 the reports of a run and of a sweep, each drawn from its JSON file alone
confidence, link_use, tables    what is worked out from results, for the reports and for the terminal
"""
