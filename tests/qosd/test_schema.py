import pytest

from qosd.base.errors import UserError
from qosd.base.schema import SchemaError, convert, read_bytes, read_text, suggest, to_plain
from qosd.config.settings import Settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_in_any_unicode_encoding(tmp_path, encoding):
    (tmp_path / "file").write_bytes("Zürich\r\n北京\r".encode(encoding))
    assert read_text(tmp_path / "file") == "Zürich\n北京\n"


@pytest.mark.parametrize(
    ("data", "cause"), [(b"a\nZ\xfcrich", "line 2: this is not UTF-8"), (b"\0\0\0", "not UTF-8")]
)
def test_other_bytes_are_refused(tmp_path, data, cause):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(UserError, match=cause):
        read_text(tmp_path / "file")


def test_missing_and_oversized_files(tmp_path):
    with pytest.raises(UserError, match="file: No such file"):
        read_text(tmp_path / "file")
    (tmp_path / "file").write_bytes(bytes(11))
    with pytest.raises(UserError, match="larger than the limit"):
        read_bytes(tmp_path / "file", limit=10)


@pytest.mark.parametrize(
    ("interface", "key", "cause"),
    [
        ({"cots": 1}, "cots", "unknown key; did you mean 'cost'?"),
        ({"a - at `$.b": 1}, "a - at `$.b", "unknown key; choose from name"),
        ({"cost": "1"}, "cost", "expected a whole number, got text"),
        ({"type": "broadcats"}, "type", "'broadcats' is not known; did you mean 'broadcast'?"),
        ({"medium": "air"}, "medium", "'air' is not known"),
        ({"area": "1.2.3"}, "area", "'1.2.3' is not an ID"),
    ],
)
def test_errors_have_a_place_and_plain_words(interface, key, cause):
    with pytest.raises(SchemaError) as caught:
        convert({"router_id": 1, "interface": [{"name": "a"}, {"name": "b", **interface}]}, Settings)
    assert caught.value.place == ("interface", 1, key)
    assert caught.value.cause.startswith(cause)


def test_plain_values_read_back():
    classes = [{"name": "x", "dscp": 1, "bandwidth": "1.5M", "delay": "3us", "loss": "0.007%"}]
    settings = convert({"router_id": "10.0.0.1", "class": classes}, Settings)
    assert convert(to_plain(settings), Settings) == settings


def test_suggestions_ignore_case_and_stay_short():
    assert suggest("nl", ["NL", "DE"]) == "did you mean 'NL'?"
    assert suggest("x", [str(n) for n in range(50)]).endswith("19 and 30 more")
