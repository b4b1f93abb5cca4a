"""The packet checksum and the LSA checksum, computed on big integers to stay out of Python loops."""

from packets.codepoints import IP_PROTOCOL

_LSA_CHECKSUM_END = 16  # Counted from the LS type: the LS age is not covered.


def internet_checksum(data: bytes, initial: int = 0) -> int:
    """Computes the checksum of RFC 1071. It is 0 over data that includes a correct checksum."""
    # 2**16 is 1 modulo 65535, so the remainder is the one's complement sum of the 16-bit words.
    total = (int.from_bytes(data) << 8 * (len(data) & 1)) + initial
    return -total % 0xFFFF if total else 0xFFFF


def packet_checksum(packet: bytes, source: int, destination: int) -> int:
    """Computes the checksum over the packet and the IPv6 pseudo-header (RFC 5340 A.3.1)."""
    return internet_checksum(packet, source + destination + len(packet) + IP_PROTOCOL)


def lsa_checksum(lsa: bytes) -> int:
    """Computes the Fletcher checksum of an LSA whose checksum field is zero (RFC 2328 12.1.7)."""
    plain, weighted = _fletcher_sums(lsa[2:])
    after = len(lsa) - 2 - _LSA_CHECKSUM_END
    first = (plain * (after + 1) - weighted) % 255 or 255
    second = -(plain + first) % 255 or 255
    return first << 8 | second


def lsa_checksum_ok(lsa: bytes) -> bool:
    return _fletcher_sums(lsa[2:]) == (0, 0) and lsa[16:18] != b"\0\0"


def _fletcher_sums(data: bytes) -> tuple[int, int]:
    # 256**k is 1 + 255k modulo 255**2, which weights each byte by its distance from the end.
    plain = sum(data)
    weighted = (int.from_bytes(data) - plain) % 255**2 // 255 + plain
    return plain % 255, weighted % 255
