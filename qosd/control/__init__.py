"""The control socket: one line of JSON in, one line of JSON out.

client.py and server.py carry requests, and commands.py dispatches them to the *_views.py files,
live_route.py and path_commands.py. An answer may come later (pending.py) or in pieces (rows.py).
"""
