import pytest

from qosd.base.units import Delay, Dscp, Fraction, Rate, Seconds, format_fraction, format_rate, format_time


@pytest.mark.parametrize(
    ("unit", "typed", "value"),
    [
        *((Rate, typed, 10**7) for typed in ("10Mbit", "10 Mbps", "10M", "10\xa0Mb/s", "1e7", 10**7, 1e7)),
        (Rate, "1.5mbit/s", 1_500_000),
        (Rate, "64 kbit", 64_000),
        (Rate, "2.5G", 2_500_000_000),
        (Seconds, "10ms", 0.01),
        (Seconds, "1 s", 1),
        (Seconds, "250\u00b5s", 0.00025),
        (Seconds, "2min", 120),
        (Seconds, 4, 4),
        (Delay, 0, 0),
        (Fraction, "0.5 %", 0.005),
        (Fraction, 0, 0),
    ],
)
def test_read_as_typed(unit, typed, value):
    assert unit.parse(typed) == value


@pytest.mark.parametrize(
    ("unit", "typed", "cause"),
    [
        *((Rate, typed, "not a rate") for typed in ("fast", "-1M", True, float("nan"), float("inf"), [1])),
        (Rate, "10MB/s", "may mean bytes"),
        (Rate, "10Mibit", "unknown unit"),
        (Rate, "1,5Mbit", "comma"),
        (Seconds, "1,000 ms", "comma"),
        (Seconds, "1m", "unknown unit"),
        (Seconds, 10**400, "not a time"),
        (Delay, 10, "needs a unit, like 10ms"),
        (Fraction, 0.5, "needs a percent sign"),
        (Fraction, "101%", "more than 100%"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_doubtful_values_are_refused(unit, typed, cause):
    with pytest.raises(ValueError, match=cause):
        unit.parse(typed)


def test_written_for_people():
    assert [format_rate(rate) for rate in (0, 1_500_000, 999_999)] == ["0 bit/s", "1.5 Mbit/s", "1 Mbit/s"]
    assert [format_time(time) for time in (0.00025, 1.5, 36_000)] == ["0.25 ms", "1.5 s", "36000 s"]
    assert format_fraction(0.021) == "2.1%"


@pytest.mark.parametrize(
    ("text", "number"),
    [("AF41", 34), ("af11", 10), ("EF", 46), ("cs6", 48), ("0x2e", 46), ("010", 10), (63, 63)],
)
def test_dscps(text, number):
    assert Dscp.parse(text) == number


@pytest.mark.parametrize("text", ["AF44", "CS8", 64, -1, True, 1.5, ""])
def test_what_is_no_dscp(text):
    with pytest.raises(ValueError, match="is not a DSCP"):
        Dscp.parse(text)
