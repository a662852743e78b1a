"""A real MQTT broker on loopback."""

import getpass
import socket
import subprocess

from tests.daemons import wait_until
from tests.ports import free_ports


class Broker:
    """Mosquitto, whose retained messages outlive a restart. `settings` are lines of its file."""

    def __init__(self, program, folder, *settings):
        (self.port,) = free_ports(1)
        self._program, self._folder = program, folder
        lines = [
            f"user {getpass.getuser()}",
            "persistence true",
            f"persistence_location {folder}/",
            f"listener {self.port} 127.0.0.1",
            *(settings or ["allow_anonymous true"]),
        ]
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        command = [self._program("mosquitto"), "-v", "-c", self._folder / "mosquitto.conf"]
        with (self._folder / "mosquitto.log").open("w") as log:
            self._process = subprocess.Popen(command, stderr=log, stdout=log)
        wait_until(self._listens)

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def log(self):
        """Since the last start."""
        return (self._folder / "mosquitto.log").read_text()

    def has_subscriber(self):
        return "Sending SUBACK to freshedge" in self.log()

    def url(self, topic):
        return f"mqtt://127.0.0.1:{self.port}/{topic}"

    def publish(self, topic, text, *flags):
        command = [self._program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(self.port)]
        subprocess.run(
            [*command, "-q", "1", "-t", topic, "-s", *flags], input=text.encode(), check=True
        )

    def _listens(self):
        assert self._process.poll() is None, self.log()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
