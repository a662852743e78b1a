"""The escaping of users' text for a terminal or a log."""


def printable(text: str) -> str:
    """Text with its control characters spelt out, so that it cannot steer the terminal."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)
