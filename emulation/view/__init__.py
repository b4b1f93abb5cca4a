"""The live view is one web page that shows a running lab, and fails and restores its parts.

server    serves page/ and its requests on loopback
monitor   samples the lab, and carries out the page's requests
feed      collects the routers' events and explicit paths
tracer    follows real packets from port to port
"""
