import base64
import json
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from edge_agent.errors import BadInputError
from edge_agent.policy.model import name_of
from edge_agent.policy.signing import public_key_of, read_signature, sign, verify

KEY, OTHER_KEY = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()
SHA256, OTHER_SHA256 = name_of(b"a policy"), name_of(b"another")
GOOD = sign(SHA256, KEY)


def edited(signature, /, **changes):
    return json.dumps(json.loads(signature) | changes).encode()


def test_a_signature_of_format_1_holds():
    path = Path(__file__).with_name("format-1.onnx")
    signature = read_signature(path)
    verify(name_of(path.read_bytes()), signature, [json.loads(signature)["key"]])
    with pytest.raises(BadInputError, match="not among"):
        verify(name_of(path.read_bytes()), signature, [public_key_of(KEY)])


BARE = base64.b64encode(KEY.sign(bytes.fromhex(SHA256))).decode()
REFUSED = {
    "stripped": (b"", "not signed"),
    "cut short": (GOOD[:100], "not a file that"),
    "binary": (b"\xff\x00\x01", "not a file that"),
    "a list": (b"[1]", "not a file that"),
    "nested": (b"[" * 4000, "not a file that"),
    "no key": (edited(GOOD, key=None), "not a file that"),
    "later format": (edited(GOOD, format=2), "format 2"),
    "another file's": (sign(OTHER_SHA256, KEY), "another file"),
    "another file's, relabelled": (edited(sign(OTHER_SHA256, KEY), sha256=SHA256), "not match"),
    "a stranger's": (sign(SHA256, OTHER_KEY), "not among"),
    "a stranger's, relabelled": (
        edited(sign(SHA256, OTHER_KEY), key=public_key_of(KEY)),
        "not match",
    ),
    "of the bare hash": (edited(GOOD, signature=BARE), "not match"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_only_a_trusted_keys_signature_of_this_file_holds(fault):
    verify(SHA256, GOOD, [public_key_of(KEY)])
    signature, cause = REFUSED[fault]
    with pytest.raises(BadInputError, match=cause):
        verify(SHA256, signature, [public_key_of(KEY)])
