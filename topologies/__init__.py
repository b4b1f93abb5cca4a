"""The built-in topologies, as data."""
