"""The sockets that the daemon listens on. Each fault is blamed on its key of the configuration."""

import errno
import os
import socket
import ssl

from gridmargin.daemon.config.settings import Config


def server_tls(config: Config, context: ssl.SSLContext | None = None) -> ssl.SSLContext | None:
    """That of HTTP, if it has TLS. A `context` in use takes the certificate anew. Raises `InputError`."""
    try:
        return None if config.http.tls is None else config.http.tls.server_context(context)
    except OSError as error:
        cause = f"http.tls: the files are not a usable PEM certificate and key: {error}"
        raise config.error_at(("http", "tls"), cause) from None


def listen(config: Config, table: str) -> socket.socket:
    """At the host and port of `[http]` or `[mqtt]`. Raises `InputError`."""
    host, port = getattr(config, table).host, getattr(config, table).port
    try:
        # IPv4 first: "localhost" should be reachable at 127.0.0.1.
        family, *_, address = min(
            socket.getaddrinfo(host, port, type=socket.SOCK_STREAM), key=lambda each: each[0]
        )
        listener = socket.create_server(address, family=family, backlog=1024)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = f"cannot listen on {host}:{port}: {os.strerror(number).lower() if number > 0 else error}"
        if number == errno.EADDRINUSE:
            cause += f"; change {table}.port"
            cause += ", or set embedded = false to use the broker that is there" if table == "mqtt" else ""
        key = "port" if number in (errno.EADDRINUSE, errno.EACCES) else "host"
        raise config.error_at((table, key), cause) from None
    # Accepted sockets inherit this. Without it a small answer can wait 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
