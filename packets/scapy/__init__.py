"""Scapy layers for OSPFv3 and every extension. Importing this package binds them to IPv6 and UDP.

The layers of RFC 5340 have the names and fields of scapy.contrib.ospf. The others have those of the codec.
"""

from packets.scapy import extensions, ospf

_LAYERS = {layer.__name__: layer for layer in (*ospf.LAYERS, *extensions.LAYERS.values())}

globals().update(_LAYERS)
__all__ = list(_LAYERS)
