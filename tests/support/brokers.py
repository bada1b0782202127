"""A real Mosquitto on a free loopback port."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
import time

import pytest

_START_S = 30


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


def _program(name):
    # Debian puts the broker in sbin, which is not on an ordinary user's path.
    path = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"]))
    if path is None:
        pytest.skip(f"{name} is not installed")
    return path


class Mosquitto:
    """`with Mosquitto(tmp_path) as broker`, then `broker.port`. Skips the test where it is not installed.

    `users` maps names to passwords, and `options` are further lines of its configuration. It can be
    stopped and started again on the same port, and then remembers nothing.
    """

    host = "127.0.0.1"

    def __init__(self, folder, *, users=None, options=()):
        self._program = _program("mosquitto")
        self.port = free_port()
        self._log = folder / "mosquitto.log"
        self._config = folder / "mosquitto.conf"
        self._process = None
        lines = [
            f"user {getpass.getuser()}",  # as root it would become a user who cannot read the folder
            f"allow_anonymous {'false' if users else 'true'}",
            "set_tcp_nodelay true",
            f"listener {self.port} {self.host}",
            *options,
        ]
        if users:
            passwords = folder / "mosquitto.passwords"
            passwords.write_text("".join(f"{name}:{password}\n" for name, password in users.items()))
            passwords.chmod(0o600)
            subprocess.run([_program("mosquitto_passwd"), "-U", passwords], check=True, capture_output=True)
            lines.append(f"password_file {passwords}")
        self._config.write_text("\n".join(lines) + "\n")

    def start(self):
        with self._log.open("w") as log:
            self._process = subprocess.Popen([self._program, "-c", self._config], stdout=log, stderr=log)
        deadline = time.monotonic() + _START_S
        while " running" not in self._log.read_text():
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise RuntimeError(f"Mosquitto did not start:\n{self._log.read_text()}")
            time.sleep(0.01)

    def stop(self, number=signal.SIGKILL):
        """By default at once, as a crash would."""
        self._process.send_signal(number)
        self._process.wait()

    def freeze(self):
        """Leave its sockets open and answer nothing, as a host that has lost power appears to."""
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.stop()
