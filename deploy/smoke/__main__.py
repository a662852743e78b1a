"""Builds the images with no registry, and tries the compose files on an engine of its own."""

import argparse
import os
import shutil
import sys
from pathlib import Path

import default_fleet
import own_fleet
import supplies
from engine import BASE_IMAGE, DOCKER, PROMETHEUS_IMAGE, engine, in_own_namespaces, run
from stack import Stack
from supplies import say

PACKAGES = {"dockerd": "docker.io", "mmdebstrap": "mmdebstrap", "ip": "iproute2", "curl": "curl"}
SETTINGS = {
    "BASE_IMAGE": BASE_IMAGE,
    "PIP_NO_INDEX": "1",
    "PROMETHEUS_IMAGE": PROMETHEUS_IMAGE,
    "GRAFANA_IMAGE": BASE_IMAGE,
    "RETRAIN_EVERY_SECONDS": "60",
    "RETRAIN_SECONDS": "10",
    "COMPOSE_HTTP_TIMEOUT": "300",
}


def main() -> int:
    parser = argparse.ArgumentParser("python deploy/smoke", description=__doc__)
    parser.add_argument("cache", type=Path, help="a folder for packages, wheels and images")
    parser.add_argument("--compose", default="docker-compose", help="Compose, as one program")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    cache = flags.cache.resolve()
    if flags.inside:
        _try_out(cache, flags.compose)
        return 0
    if os.geteuid():
        parser.error("an engine needs root")
    for program, package in {**PACKAGES, flags.compose: "docker-compose"}.items():
        if not shutil.which(program):
            parser.error(f"needs {program}: apt-get install {package}")
    cache.mkdir(parents=True, exist_ok=True)
    if any(cache.iterdir()) and not (cache / supplies.MARK).exists():
        parser.error(f"{cache} holds other files; give a new folder")
    os.nice(5)
    supplies.prepare(cache)
    compose = f"--compose={Path(shutil.which(flags.compose)).absolute()}"
    return in_own_namespaces(
        [sys.executable, str(Path(__file__).parent), str(cache), compose, "--inside"]
    )


def _try_out(cache: Path, compose: str) -> None:
    checkout = supplies.copy_checkout(cache)
    with engine(cache):
        os.environ.update(SETTINGS)
        stack = Stack(compose, checkout / "deploy")
        version = stack.compose("version", "--short").decode().strip()
        say(f"building and starting, with Compose {version}")
        _forget_last_run()
        default_fleet.check(stack)
        own_fleet.check(compose, checkout)
    say("all passed")


def _forget_last_run() -> None:
    """So that `up` builds both images, as on a first start. Their layers stay."""
    for container in run(DOCKER, "ps", "--all", "--quiet").decode().split():
        run(DOCKER, "rm", "--force", container)
    for image in run(DOCKER, "images", "--quiet", "freshedge-*").decode().split():
        run(DOCKER, "rmi", "--no-prune", image)


if __name__ == "__main__":
    sys.exit(main())
