"""One broken TLS connection must not break the others of its thread."""

import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers.farm import wait_until

from bpiree_dist.runtime.launch.tls import IsolatedSecurity

pytest.importorskip("cryptography")


def connected_pair(security):
    listening = security.get_listen_args("scheduler")["ssl_context"]
    calling = security.get_connection_args("client")["ssl_context"]
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as pool:
        accepted = pool.submit(lambda: listening.wrap_socket(server.accept()[0], server_side=True))
        caller = calling.wrap_socket(socket.create_connection(server.getsockname()))
        return accepted.result(), caller


def has_a_broken_pipe(end):
    try:
        end.send(b"anyone there?")
    except OSError as error:  # a reset may come first
        return isinstance(error, BrokenPipeError)
    return False


@pytest.mark.parametrize("dying_side", [0, 1])
def test_a_write_to_a_dead_peer_leaves_other_connections_whole(dying_side):
    security = IsolatedSecurity.temporary()
    broken = connected_pair(security)
    sender, receiver = connected_pair(security)
    with broken[1 - dying_side] as survivor, sender, receiver:
        sender.send(b"first")
        assert receiver.recv(5) == b"first"  # the first read ends the handshake, which would hide the fault
        broken[dying_side].close()
        wait_until(lambda: has_a_broken_pipe(survivor))
        receiver.setblocking(False)
        with pytest.raises(ssl.SSLWantReadError):
            receiver.recv(5)
        sender.send(b"hello")
        receiver.setblocking(True)
        assert receiver.recv(5) == b"hello"
