"""Decodes a topology file's bytes. Old files are often in a code page that they do not name."""

import re

from emulation.topology.builder import FormatError
from qosd.base.errors import UserError
from qosd.base.schema import decode_text

_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["'](?!utf)([\w-]+)""", re.IGNORECASE)
_WESTERN_MARKS = "\xa0\xa9\xb0\xb5\u2013\u2014\u2018\u2019\u201c\u201d\u20ac"


def decode(data: bytes, source: str) -> tuple[str, list[str]]:
    """Returns the text, and a note if its encoding had to be guessed."""
    if data.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise FormatError("this is an archive or a workbook; unpack it, or save it as CSV")
    try:
        return decode_text(data, source), []
    except UserError:
        if b"\0" in data:
            raise
    if declared := _DECLARED.match(data):
        text = decode_text(data, source, declared[1].decode())
        if re.search(r"[\ud800-\udfff]", text):  # Python has codecs that are no code pages.
            raise FormatError(f"this is not {declared[1].decode()} text; save it as UTF-8")
        return text, []
    text = "\n".join(_decode_line(line, number) for number, line in enumerate(data.splitlines(), 1))
    note = f"{source} is not UTF-8 and is read as Windows-1252; if names look wrong, save it as UTF-8"
    return decode_text(text.encode(), source), [note]


def _decode_line(line: bytes, number: int) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        text = line.decode("cp1252", errors="replace")
    # Western words have an accent here and there. Other scripts come out as long runs, or as symbols.
    for run in re.findall(r"[^\0-\x7f]+", re.sub(r"(^|\s)#.*", "", text)):
        if len(run) > 2 or not all(c.isalpha() or c in _WESTERN_MARKS for c in run):
            raise FormatError(
                "this is not UTF-8 text, and its code page is not known; save it as UTF-8", number
            )
    return text
