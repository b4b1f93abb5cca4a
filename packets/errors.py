"""The one error that decoding raises."""


class MalformedPacket(ValueError):
    """The bytes are not what they claim to be."""
