"""The connections between the members of a team. They carry floats and JSON, and nothing that is run."""

import secrets
import select
import socket
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress

_HELLO = struct.Struct("!32sI")  # the team's secret, and the caller's rank
_CONNECT_SECONDS = 20
_LOOK_SECONDS = 0.2  # between looks at whether the team has been called off


class Lost(Exception):
    """Another member has gone, or cannot be reached."""


def listener_on(host: str) -> socket.socket:
    return socket.create_server((host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET)


class Links:
    """One member's sockets, by the rank at their other end. Closing them tells all those, who tell theirs."""

    def __init__(self, called_off: Callable[[], bool]) -> None:
        self.called_off = called_off
        self.sockets: dict[int, socket.socket] = {}

    def connect(
        self,
        rank: int,
        partners: Iterable[int],
        places: Sequence[tuple[str, int]],
        listener: socket.socket,
        secret: str,
    ) -> None:
        """Call the partners of lower rank, and wait for the others. `secret` has 32 letters."""
        awaited = {partner for partner in partners if partner > rank}
        for partner in set(partners) - awaited:
            try:
                self.sockets[partner] = socket.create_connection(places[partner], _CONNECT_SECONDS)
                self.sockets[partner].sendall(_HELLO.pack(secret.encode(), rank))
            except OSError as error:
                raise Lost("it cannot reach {} at port {} ({})".format(*places[partner], error)) from None
        listener.settimeout(_LOOK_SECONDS)
        while awaited - self.sockets.keys():
            self.check()
            with suppress(TimeoutError):
                self._admit(listener.accept()[0], secret, awaited)
        for own in self.sockets.values():
            own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            own.setblocking(False)

    def _admit(self, caller: socket.socket, secret: str, awaited: set[int]) -> None:
        with suppress(OSError, struct.error):
            caller.settimeout(_CONNECT_SECONDS)
            said, rank = _HELLO.unpack(caller.recv(_HELLO.size, socket.MSG_WAITALL))
            if secrets.compare_digest(said, secret.encode()) and rank in awaited:
                self.sockets[rank] = caller
                return
        caller.close()

    def check(self) -> None:
        if self.called_off():
            raise Lost

    def transfer(self, sent: Mapping[int, memoryview], received: Mapping[int, memoryview]) -> None:
        """Send and fill these bytes, by rank. All go at once, or two members that both send would wait for ever."""
        left = {
            (self.sockets[rank], event): part
            for event, parts in ((select.POLLOUT, sent), (select.POLLIN, received))
            for rank, part in parts.items()
            if len(part)
        }
        while left:
            moved = False
            for (own, event), part in list(left.items()):
                try:
                    count = own.send(part) if event == select.POLLOUT else own.recv_into(part)
                except BlockingIOError:
                    continue
                except OSError:
                    raise Lost from None
                if count == 0:
                    raise Lost
                moved, left[own, event] = True, part[count:]
                if count == len(part):
                    del left[own, event]
            if not moved:
                self._wait(list(left))

    def _wait(self, wanted: Sequence[tuple[socket.socket, int]]) -> None:
        poll = select.poll()
        for own in {own for own, _ in wanted}:
            poll.register(own, sum(event for other, event in wanted if other is own))
        if not poll.poll(1000 * _LOOK_SECONDS):
            self.check()

    def signal(self, told: Iterable[int], awaited: Iterable[int]) -> None:
        """Let some members know that this one has come so far, and wait until others have."""
        self.transfer({rank: memoryview(b"!") for rank in told}, {rank: memoryview(bytearray(1)) for rank in awaited})

    def close(self) -> None:
        for own in self.sockets.values():
            own.close()
