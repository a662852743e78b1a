"""A sample's bytes as an HTTP response. A device wrote them, so they are not trusted."""

import hashlib
import re

from aiohttp import web

from edge_agent.daemon.samples import Sample

_HEADERS = {
    # A cache may keep the bytes, but must ask each time: only then is the read counted.
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "sandbox; default-src 'none'",
    "X-Content-Type-Options": "nosniff",
}
_BYTES = "application/octet-stream"
_TOKEN = r"[a-z0-9][a-z0-9!#$&^_.+-]{0,126}"
_MEDIA_TYPE = re.compile(rf"[ \t]*({_TOKEN}/{_TOKEN})[ \t]*(?:;|\Z)")
_CHARSET = re.compile(r';[ \t]*charset="?([a-z0-9_-]{1,40})')
_SCRIPT = re.compile("(java|ecma|j|live)script")


def raw_response(request: web.BaseRequest, sample: Sample, status: str, now: float) -> web.Response:
    """The payload, or 304 if the reader has it. Equal payloads have equal tags at every node."""
    payload, content_type = sample.reply.payload, safe_content_type(sample.reply.content_type)
    tag = hashlib.sha256(f"{content_type}\n".encode() + payload).hexdigest()[:32]
    headers = {
        **_HEADERS,
        "Age": str(int(max(now - sample.taken_at, 0))),
        "ETag": f'"{tag}"',
        "Freshedge-Status": status,
    }
    if any(held.value in (tag, "*") for held in request.if_none_match or ()):
        return web.Response(status=304, headers=headers)
    return web.Response(body=payload, headers={**headers, "Content-Type": content_type})


def safe_content_type(declared: str) -> str:
    """The media type and charset alone, unless the type would get round the sandbox.

    The parts of a multipart reply bring their own headers, and a script runs under the policy of
    the page that loads it.
    """
    media = _MEDIA_TYPE.match(declared := declared.lower())
    if not media or media[1].startswith("multipart/"):
        return _BYTES
    media_type = "text/plain" if _SCRIPT.search(media[1]) else media[1]
    charset = _CHARSET.search(declared)
    return f"{media_type}; charset={charset[1]}" if charset else media_type
