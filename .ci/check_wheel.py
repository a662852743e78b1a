"""Installs the wheel with no extra, away from the checkout, and uses it as a gateway would."""

import json
import socket
import subprocess
import sys
import tempfile
import threading
import time
import venv
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]


def run(home: Path, program: str, *arguments: str, status: int | None = 0) -> str:
    """All that a program of the new environment prints."""
    done = subprocess.run(
        [home / "venv/bin" / program, *arguments],
        cwd=home,
        capture_output=True,
        text=True,
        timeout=1200,
        check=False,
    )
    if status not in (None, done.returncode):
        sys.exit(f"{program} {arguments} exited with {done.returncode}:\n{done.stderr}")
    return done.stderr if done.returncode else done.stdout


def install(home: Path) -> None:
    venv.create(home / "venv", with_pip=True)
    run(home, "pip", "wheel", "--no-deps", str(CHECKOUT))
    run(home, "pip", "install", str(*home.glob("freshedge-*.whl")))
    installed = {entry["name"] for entry in json.loads(run(home, "pip", "list", "--format=json"))}
    assert not installed & {"scipy", "torch"}, installed
    where = run(home, "python", "-c", "import freshedge as f; f.Client; print(f.__file__)")
    assert Path(where.strip()).is_relative_to(home), where


def check_replay(home: Path) -> None:
    (home / "log.txt").write_text("silo\ndoor\n" * 100)
    figures = json.loads(run(home, "freshedge", "replay", "log.txt", "--policy=default", "--json"))
    assert figures["requests"] == 200, figures
    assert figures["energy_j"] > 0, figures


def check_shipped_policies(home: Path) -> None:
    for decision in ("refresh", "replacement", "tolerance"):
        (path,) = home.glob(f"venv/lib/*/site-packages/edge_agent/policy/default_{decision}.onnx")
        found = json.loads(run(home, "freshedge", "policy", "inspect", str(path), "--json"))
        assert found["decision"] == decision, found


def check_missing_extra(home: Path) -> None:
    cause = run(home, "freshedge", "train", "--log=log.txt", "--out=new.onnx", status=1)
    assert "[train]" in cause, cause
    assert cause.count("\n") == 1, cause


def check_serving(home: Path) -> None:
    (home / "silo.json").write_text('{"temperature": 21.5}')
    sensor = ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=home)
    )
    threading.Thread(target=sensor.serve_forever, daemon=True).start()
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        grpc, http = (f"127.0.0.1:{free.getsockname()[1]}" for free in (one, two))
    (home / "fleet.toml").write_text(
        f'[[node]]\nname = "barn"\ngrpc = "{grpc}"\nhttp = "{http}"\n'
        f'[[sensor]]\nname = "silo"\nextract = "/temperature"\n'
        f'source = "http://127.0.0.1:{sensor.server_port}/silo.json"\n'
    )
    with subprocess.Popen([home / "venv/bin/freshedge", "serve", "fleet.toml"], cwd=home) as daemon:
        try:
            get = partial(run, home, "freshedge", "get", "silo", "--from", grpc, "--json")
            deadline = time.monotonic() + 60
            while not get(status=None).startswith("{") and time.monotonic() < deadline:
                time.sleep(0.2)
            (reading,) = json.loads(get())["readings"]
            assert (reading["status"], reading["value"]) == ("fresh", 21.5), reading
            status = json.loads(run(home, "freshedge", "policy", "status", "--to", grpc, "--json"))
            assert len(status["nodes"][0]["refresh"]) == 64, f"not the shipped policy: {status}"
            daemon.terminate()
            assert daemon.wait(30) == 0
        finally:
            daemon.kill()


if __name__ == "__main__":
    steps = install, check_replay, check_shipped_policies, check_missing_extra, check_serving
    with tempfile.TemporaryDirectory() as folder:
        for step in steps:
            step(Path(folder).resolve())
            print(f"wheel: {step.__name__}: ok", flush=True)
