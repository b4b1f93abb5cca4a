"""The `qosd` command.

main.py parses the command line. show.py, route_query.py, paths.py, restart.py and decode.py (with
packet_views.py) hold the subcommands. output.py prints, and preload.py speeds up the start of labs.
"""
