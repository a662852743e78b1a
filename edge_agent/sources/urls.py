"""What a sensor's `source` and `extract` may look like."""

from urllib.parse import urlsplit

from jsonpointer import JsonPointer, JsonPointerException

SCHEMES = ("http", "https")


def check_source(source: str) -> str:
    """The source, if a driver could use it. The error never repeats it: it may hold a secret."""
    try:
        url = urlsplit(source)
        _ = url.port
    except ValueError:
        raise ValueError("the URL's host or port is malformed") from None
    if url.scheme not in SCHEMES or not url.hostname:
        raise ValueError(f"should be a URL with a host, and a scheme of {', '.join(SCHEMES)}")
    return source


def check_pointer(pointer: str) -> str:
    """The pointer, if it follows RFC 6901."""
    try:
        JsonPointer(pointer)
    except JsonPointerException:
        raise ValueError(f"{pointer!r} is not a JSON pointer such as '/temperature'") from None
    return pointer
