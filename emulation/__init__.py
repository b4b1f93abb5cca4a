"""The lab: topology files, and networks of routers in namespaces."""
