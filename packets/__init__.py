"""Bytes to immutable values and back: OSPFv3 and its QoS extensions."""
