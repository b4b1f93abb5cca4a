"""Topologies: the model, and the files that describe one."""
