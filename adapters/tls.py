"""TLS for the links that we open, and for those that we accept."""

import ssl
from pathlib import Path
from typing import Self

from pydantic import field_validator, model_validator

from gridmargin.adapters.settings import ConfigPath, Settings


class TlsSettings(Settings):
    """PEM files. The server's certificate and name are always checked."""

    ca_file: ConfigPath | None = None  # the system's authorities when left out
    cert_file: ConfigPath | None = None  # ours, for servers that ask for one
    key_file: ConfigPath | None = None  # may be left out when `cert_file` holds the key too

    @field_validator("ca_file", "cert_file", "key_file")
    @classmethod
    def _must_exist(cls, path: Path | None) -> Path | None:
        if path is not None and not path.is_file():
            raise ValueError(f"there is no file {path}")
        return path

    @model_validator(mode="after")
    def _must_load(self) -> Self:
        if self.key_file is not None and self.cert_file is None:
            raise ValueError("key_file needs cert_file")
        try:
            self.client_context()
        except OSError as error:
            raise ValueError(f"the TLS files are not usable PEM certificates and keys: {error}") from error
        return self

    def client_context(self) -> ssl.SSLContext:
        """Read the files afresh, so that a renewed certificate is used at the next connection."""
        context = ssl.create_default_context(cafile=self.ca_file)
        if self.cert_file is not None:
            context.load_cert_chain(self.cert_file, self.key_file, password=_refuse_passphrase)
        return context


class ServerTlsSettings(Settings):
    """PEM files. They are opened only by the server, since its clients may not read the key."""

    cert_file: ConfigPath
    key_file: ConfigPath | None = None  # may be left out when `cert_file` holds the key too

    def server_context(self, context: ssl.SSLContext | None = None) -> ssl.SSLContext:
        """A new context, or the given one with the files read again. Raises OSError."""
        context = context or ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(self.cert_file, self.key_file, password=_refuse_passphrase)
        return context


def _refuse_passphrase() -> str:
    # Without a callback OpenSSL would wait for a passphrase on the terminal.
    raise ssl.SSLError("the private key is encrypted; store it unencrypted, readable by the daemon alone")
