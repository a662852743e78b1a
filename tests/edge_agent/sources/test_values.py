import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_agent.protocols.driver import Reply, SourceError
from edge_agent.sources.values import Value, values_of

JSON = "application/json; charset=utf-8"


@pytest.mark.parametrize(
    ("payload", "content_type", "pointer", "value"),
    [
        (b"21.5\n", "text/plain", None, Value("21.5")),
        (b"\xef\xbb\xbf[1]", JSON, None, Value("[1]")),
        ("[1]".encode("utf-16"), JSON, "/0", Value("1")),
        (b"12345678901234567890123", "", None, Value("12345678901234567890123")),
        (b'{"a/b": [0, null]}', "", "/a~1b/1", Value("null")),
        (b'{"t": NaN, "h": 1e999}', JSON, None, Value('{"t":null,"h":null}')),
        (b"OPEN", "", None, Value('"OPEN"')),
        (b"21 \xb0C", "text/plain; charset=ISO-8859-1", None, Value('"21 \\u00b0C"')),
        (b"ok", "text/plain; charset=nonesuch", None, Value('"ok"')),
        (b"\xff\xd8\xff", "image/jpeg", None, Value('"/9j/"', "base64")),
        (b"\x00\x01", "", None, Value('"AAE="', "base64")),
        (b"\x001", "", None, Value('"ADE="', "base64")),
    ],
)
def test_a_payload_becomes_a_json_value(payload, content_type, pointer, value):
    assert values_of(Reply(payload, content_type), [pointer]) == [value]


@pytest.mark.parametrize(
    ("payload", "content_type", "pointer"),
    [
        (b" \r\n", "", None),
        (b"<html>", JSON, None),
        (b"<html>", "application/senml+json", None),
        (b"<html>", "text/html", "/t"),
        (b"[" * 100_000, JSON, None),
        (b"NaN", "", None),
        (b'{"t": -Infinity}', JSON, "/t"),
        (b'{"t": "abc"}', JSON, "/t/0"),
        (b"[1]", JSON, "/-"),
        (b"[1]", JSON, "/1"),
    ],
    ids=range(10),
)
def test_a_reply_without_a_value_is_a_failure(payload, content_type, pointer):
    with pytest.raises(SourceError):
        values_of(Reply(payload, content_type), [pointer])


def test_one_missing_value_spares_the_others():
    reply = Reply(b'{"t": NaN, "h": 0}')
    assert values_of(reply, ["/t", "/h", "/x"]) == [None, Value("0"), None]


@given(st.binary() | st.lists(st.floats() | st.text()).map(lambda x: json.dumps(x).encode()))
def test_any_value_is_strict_json(payload):
    with suppress(SourceError):
        (value,) = values_of(Reply(payload), [None])
        assert value.json.isascii()
        json.loads(value.json, parse_constant=pytest.fail)
