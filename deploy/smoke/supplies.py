"""What a build would pull, made from Debian's packages and pip's index, and kept in a cache."""

import hashlib
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
SUITE = "bookworm"
ROOTS = {
    "base": "python3,python3-venv,ca-certificates,passwd,libstdc++6",
    "prometheus": "prometheus,wget",
}
LEAST_FREE_GB = 12
MARK = ".freshedge-smoke"
"""In a folder whose contents the script may replace."""


def say(text: str) -> None:
    print(f"smoke: {text}", flush=True)


def prepare(cache: Path) -> None:
    """All that needs the network."""
    if not (cache / "engine").exists() and shutil.disk_usage(cache).free < LEAST_FREE_GB * 1e9:
        sys.exit(f"smoke: {cache}: needs {LEAST_FREE_GB} GB free")
    (cache / MARK).touch()
    for name, packages in ROOTS.items():
        _bootstrap(cache / f"{name}.tar", packages)
    _download_wheels(cache / "wheels")


def copy_checkout(cache: Path) -> Path:
    """A copy with the wheels in it, so that the run changes nothing in the checkout."""
    copy = cache / "checkout"
    shutil.rmtree(copy, ignore_errors=True)
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=CHECKOUT, text=True).split("\0"):
        if (CHECKOUT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, copy / name)
    for wheel in (cache / "wheels").glob("*.whl"):
        (copy / "deploy/wheels" / wheel.name).hardlink_to(wheel)
    return copy


def _bootstrap(archive: Path, packages: str) -> None:
    if not archive.exists():
        say(f"making {archive.name} from Debian's packages")
        partial = archive.with_suffix(".partial.tar")
        flags = ["--quiet", "--variant=essential", f"--include={packages}"]
        subprocess.run(["mmdebstrap", *flags, SUITE, partial], check=True)
        partial.replace(archive)


def _download_wheels(folder: Path) -> None:
    settings = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    extras = settings["project"]["optional-dependencies"]
    wanted = [*settings["build-system"]["requires"], *settings["project"]["dependencies"]]
    wanted += [each for each in extras["sim"] + extras["train"] if not each.startswith("freshedge")]
    constraints = CHECKOUT / "constraints.txt"
    digest = hashlib.sha256(repr((wanted, constraints.read_text())).encode()).hexdigest()
    if not (stamp := folder / digest).exists():
        say("downloading wheels")
        shutil.rmtree(folder, ignore_errors=True)
        flags = ["--quiet", "--only-binary=:all:", "--python-version=3.11", f"--dest={folder}"]
        pip = [sys.executable, "-m", "pip", "download", *flags, f"--constraint={constraints}"]
        subprocess.run([*pip, *wanted], check=True)
        stamp.touch()
