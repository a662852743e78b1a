"""The images' health check: `probe.py PORT PATH [--plain]` succeeds on a status of 200.

It imports nothing of freshedge, because it starts every few seconds on a small board.
"""

import os
import sys
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from ssl import create_default_context

TIMEOUT_SECONDS = 5


def probe(port: int, path: str, certs: str | None) -> str | None:
    """The fault, if there is one. A node with a folder of certificates speaks TLS."""
    try:
        connection = HTTPConnection("127.0.0.1", port, timeout=TIMEOUT_SECONDS)
        if certs:
            trust = create_default_context(cafile=Path(certs, "ca.pem"))
            connection = HTTPSConnection("127.0.0.1", port, timeout=TIMEOUT_SECONDS, context=trust)
        connection.request("GET", path)
        status = connection.getresponse().status
    except (OSError, HTTPException) as error:
        return f"{path}: {error}"
    return None if status == 200 else f"{path}: status {status}"


if __name__ == "__main__":
    folder = None if "--plain" in sys.argv else os.environ.get("FRESHEDGE_CERTS")
    sys.exit(probe(int(sys.argv[1]), sys.argv[2], folder))
