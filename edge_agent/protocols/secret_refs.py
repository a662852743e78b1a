"""References to secrets in a fleet file: `${VARIABLE}` or `${file:PATH}`. `$${` stands for `${`."""

import re

PLACEHOLDER = re.compile(
    r"\$(?:(?P<plain>\$\{)|\{(?:(?P<variable>[A-Za-z_]\w*)\}|file:(?P<path>[^}\x00]+)\})?)"
)
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


def check_template(text: object) -> str:
    """The text, if its placeholders are whole. The error never repeats it."""
    if not isinstance(text, str):
        raise ValueError("should be text in quotes")
    if not all(found.lastgroup for found in PLACEHOLDER.finditer(text)):
        raise ValueError("write a secret as ${VARIABLE} or ${file:PATH}")
    return text


def check_headers(headers: object) -> dict[str, str]:
    """HTTP headers from a table, or from lines of `Name: value`. The error repeats no part."""
    if isinstance(headers, str) and all(":" in line for line in headers.splitlines()):
        pairs = (line.split(":", 1) for line in headers.splitlines())
        headers = {name.strip(): value.strip() for name, value in pairs}
    if not isinstance(headers, dict) or not all(map(_HEADER_NAME.fullmatch, headers)):
        raise ValueError('should be like { Authorization = "Bearer ${TOKEN}" }')
    return {name: check_template(value) for name, value in headers.items()}
