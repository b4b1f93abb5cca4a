"""RFC 2676 3.2: bandwidth and delay as a 3-bit exponent and a 13-bit mantissa."""

_MANTISSA_MAX = 0x1FFF
_CODE_MAX = 0xFFFF


def encode_bandwidth(bits_per_second: int) -> int:
    """Encodes bytes per second in base 8, rounded down and complemented so that less bandwidth costs more."""
    for exponent in range(8):
        mantissa = bits_per_second >> 3 * (exponent + 1)
        if mantissa <= _MANTISSA_MAX:
            return _CODE_MAX - (exponent << 13 | mantissa)
    return 0


def decode_bandwidth(advertised: int) -> int:
    code = _CODE_MAX - advertised
    return (code & _MANTISSA_MAX) << 3 * ((code >> 13) + 1)


def encode_delay(seconds: float) -> int:
    """Encodes microseconds in base 4, rounded up."""
    microseconds = round(seconds * 1e6)
    for exponent in range(8):
        mantissa = -(-microseconds >> 2 * exponent)
        if mantissa <= _MANTISSA_MAX:
            return exponent << 13 | mantissa
    return _CODE_MAX


def decode_delay(code: int) -> float:
    return ((code & _MANTISSA_MAX) << 2 * (code >> 13)) / 1e6
