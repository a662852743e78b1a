"""Input for fuzz tests. Random text stops at a parser's first check, so valid text is mangled."""

import os
from functools import reduce

from hypothesis import given, settings
from hypothesis import strategies as st

EXAMPLES = int(os.environ.get("FRESHEDGE_FUZZ_EXAMPLES", "100"))
_AWKWARD = [
    *"\0\t\n\r\x1b \"#$%&'*+,-./0129:;=?@[\\]_eTZ{|}~\xa0\xb2\xe9\u0130\u0663\u2028\u2100\ufeff",
    *("", "nan", "inf", "-inf", "1e999", "1e-999", "1e308", "true", "null", "${", "%ff", "\udcff"),
    *("9" * 20, "9" * 400, "9" * 5000, "a" * 300, "[" * 2000, "\\u0000", "\\ud800", "[]", "{}"),
]


def mangled(*samples, pieces=()):
    """One of the samples, with up to three stretches replaced by awkward text or these pieces."""
    piece = st.sampled_from([*_AWKWARD, *pieces]) | st.text(max_size=3)
    edits = st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 6), piece), max_size=3)
    return st.builds(lambda text, some: reduce(_edit, some, text), st.sampled_from(samples), edits)


def fuzz(**strategies):
    """Run a test on drawn arguments, more often than a property test."""
    return lambda test: settings(max_examples=EXAMPLES)(given(**strategies)(test))


def as_bytes(text, encoding="utf-8"):
    """The text as a file holds it, with a lone surrogate as a damaged byte."""
    try:
        return text.encode(encoding, "surrogateescape")
    except UnicodeError:
        return text.encode(encoding, "replace")


def _edit(text, edit):
    at, length, piece = edit
    at %= len(text) + 1
    return text[:at] + piece + text[at + length :]
