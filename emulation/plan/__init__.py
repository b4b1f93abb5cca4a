"""The pure model of a lab, which namespaces, the simulator and the containerlab export share. It does no I/O.

plan            the names, addresses and router settings that a topology's nodes and links get
faults          the commands that fail, restore and impair links and nodes
conditions      what is failed or impaired now
expected        the neighbours and routes that a converged lab must have
node_setup      the sysctls and addresses of each node
shaping         the `tc` commands for a link's bandwidth and queues
stock_configs   a router's settings as FRR and BIRD configuration
"""
