"""Has pip resolve a gateway's dependencies for a 64-bit ARM board, from wheels alone."""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
# Debian 12, and so Raspberry Pi OS and the images, have glibc 2.36.
PLATFORMS = ["manylinux2014_aarch64", *(f"manylinux_2_{minor}_aarch64" for minor in range(17, 37))]


def resolves(requirements: list[str]) -> bool:
    """pip prints the cause if they do not."""
    with tempfile.TemporaryDirectory() as nowhere:
        flags = ["--quiet", "--dry-run", "--only-binary=:all:", "--python-version=3.11"]
        flags += [f"--target={nowhere}", *(f"--platform={each}" for each in PLATFORMS)]
        return not subprocess.call([sys.executable, "-m", "pip", "install", *flags, *requirements])


if __name__ == "__main__":
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    if not resolves(project["dependencies"]):
        sys.exit("aarch64 wheels: missing")
    print("aarch64 wheels: ok")
