"""Reads link speeds from the labels of a network map."""

import re

_PREFIXES = {"k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_OC1 = 51_840_000
_CARRIERS = {
    "t1": 1_544_000,
    "ds1": 1_544_000,
    "e1": 2_048_000,
    "e3": 34_368_000,
    "t3": 44_736_000,
    "ds3": 44_736_000,
    "fe": 10**8,
    "fastethernet": 10**8,
    "ge": 10**9,
    "gbe": 10**9,
    "gige": 10**9,
    "gigabitethernet": 10**9,
}
_BUNDLE = re.compile(r"\b(\d{1,3}) ?[x*\u00d7] ?")
_NUMBER = re.compile(
    r"(?<![\w.,])(\d{1,3}(?:,\d{3}){1,4}|\d{1,9}(?:[.,]\d{1,9})?) ?([kmgt])(?:b|bps|bits?|e|be|ige)?\b"
)
_OPTICAL = re.compile(r"\b(oc|stm)[- ]?(\d{1,4})c?\b")
_CARRIER = re.compile(r"\b((?:t|e|ds)-?[13]|fe|gb?e|gige|(?:fast|gigabit) ?ethernet)\b")


def speed_from_label(label: str) -> int | None:
    """Returns bit/s for labels such as "45 Mbps DS-3", "OC-192c" and "2x10GE".

    A number takes precedence over a carrier's name.
    """
    label = label.lower()
    circuits = int(bundle[1]) if (bundle := _BUNDLE.search(label)) else 1
    label = _BUNDLE.sub("", label)
    if match := _NUMBER.search(label):
        number = re.sub(r",(?=\d{3}\b)", "", match[1]).replace(",", ".")
        return circuits * round(float(number) * _PREFIXES[match[2]])
    if match := _OPTICAL.search(label):
        return circuits * int(match[2]) * _OC1 * (3 if match[1] == "stm" else 1)
    if match := _CARRIER.search(label):
        return circuits * _CARRIERS[re.sub("[- ]", "", match[1])]
    return None
