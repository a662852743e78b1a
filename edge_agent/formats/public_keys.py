"""The text form of the public keys that may sign policies."""

import base64

PREFIX = "ed25519:"
_KEY_BYTES = 32


def key_bytes(text: str) -> bytes:
    """The raw key. Raises `ValueError` with the cause if `text` is none."""
    try:
        raw = base64.b64decode(text.removeprefix(PREFIX), validate=True)
    except ValueError:
        raw = b""
    if not text.startswith(PREFIX) or len(raw) != _KEY_BYTES:
        raise ValueError(f"not a public key, as `freshedge policy keygen` prints it: {PREFIX}...")
    return raw


def check_public_key(text: str) -> str:
    """`text`, if it is a public key."""
    key_bytes(text)
    return text


def key_text(raw: bytes) -> str:
    """The reverse of `key_bytes`."""
    return PREFIX + base64.b64encode(raw).decode()
