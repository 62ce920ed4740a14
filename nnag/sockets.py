"""Open a port on one address of this machine, for the ranks of a trial to meet at."""

import socket


def listening(host: str, port: int = 0) -> socket.socket:
    """Return a socket that listens on an IPv4 or IPv6 address. With port 0, any free one."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, port), family=family)


def free_port(host: str) -> int:
    """Return a port that nothing listens on at this moment."""
    with listening(host) as server:
        return server.getsockname()[1]
