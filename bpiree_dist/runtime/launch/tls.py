"""TLS on which the loss of one worker leaves the other connections whole.

After a write to a dead peer, Python leaves the error in OpenSSL's queue, which all the sockets of a thread
share. The next of them to wait for data then fails in its turn (CPython's gh-148594).
"""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Security


class IsolatedSecurity(Security):
    """Dask's security, with sockets that keep their errors to themselves."""

    def get_connection_args(self, role: str) -> dict[str, Any]:
        return _with_isolated_sockets(super().get_connection_args(role))

    def get_listen_args(self, role: str) -> dict[str, Any]:
        return _with_isolated_sockets(super().get_listen_args(role))


def _with_isolated_sockets(arguments: dict[str, Any]) -> dict[str, Any]:
    arguments["ssl_context"].sslsocket_class = _IsolatedSocket
    return arguments


class _IsolatedSocket(ssl.SSLSocket):
    def do_handshake(self, *values: Any, **named: Any) -> None:
        with _leaving_no_error():
            super().do_handshake(*values, **named)

    def read(self, *values: Any, **named: Any) -> Any:
        with _leaving_no_error():
            return super().read(*values, **named)

    def send(self, *values: Any, **named: Any) -> int:
        with _leaving_no_error():
            return super().send(*values, **named)


@contextmanager
def _leaving_no_error() -> Iterator[None]:
    try:
        yield
    except ssl.SSLError:  # Python has emptied the queue
        raise
    except OSError:
        # `ssl` has no call that empties the queue, but it does so on refusing a list of ciphers.
        with suppress(ssl.SSLError):
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("no-such-cipher")
        raise
