"""A lab over several servers, each of which runs an ordinary supervisor for its share. Start at servers.py.

servers, taps          send orders to every server and gather frames, from the machine that started the lab
spreading, placement   build the lab, and choose a server for each node
ssh, connections       the ssh command, and the connection to each server's agent
record                 the file that remembers the lab between commands
requests, agent        the requests to a server, and the process that answers them there
checks                 the checks for convergence, divided among the servers
"""
