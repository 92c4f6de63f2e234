"""HTTP/1.1 by hand, for clients that must be slower or send more than a library would."""

import asyncio
import json
import re
import socket
from collections.abc import Iterable
from typing import Self

from .client import HOST, Address
from .wrk import ReplyKind

MIB = 1 << 20
CLOSED = ReplyKind(0, False, "closed without a reply")


def head(method: str, path: str, token: str, *lines: str) -> bytes:
    return "\r\n".join(
        [f"{method} /v1/{path} HTTP/1.1", f"Host: {HOST}", f"X-Vault-Token: {token}", *lines, "", ""]
    ).encode()


def post(path: str, token: str, body: bytes) -> bytes:
    return head("POST", path, token, f"Content-Length: {len(body)}") + body


class Wire:
    """One connection, made on entry. It reads nothing unless it is told to."""

    def __init__(self, address: Address, receive_buffer: int | None = None) -> None:
        self._address, self._socket, self._loop = address, socket.socket(), asyncio.get_running_loop()
        self._socket.setblocking(False)
        if receive_buffer:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)

    async def __aenter__(self) -> Self:
        try:
            await self._loop.sock_connect(self._socket, (HOST, self._address.port))
        except BaseException:
            self._socket.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._socket.close()

    async def send(self, pieces: Iterable[bytes], pause: float = 0) -> None:
        """Ends quietly if the server has stopped listening, since its reply tells why."""
        try:
            for piece in pieces:
                await self._loop.sock_sendall(self._socket, piece)
                await asyncio.sleep(pause)
        except ConnectionError:
            pass

    async def receive(self, most: int = 4096) -> bytes:
        """Empty once the connection has ended."""
        try:
            return await self._loop.sock_recv(self._socket, most)
        except ConnectionError:
            return b""

    async def reply(self) -> ReplyKind:
        """Reads the head, and of the body only an error."""
        received = b""
        while b"\r\n\r\n" not in received:
            if not (piece := await self.receive()):
                return CLOSED
            received += piece
        lines, body = received.split(b"\r\n\r\n", 1)
        status, length = int(lines.split()[1]), re.search(rb"(?i)\ncontent-length: (\d+)", lines)
        size = int(length[1]) if length and status >= 400 else 0
        while len(body) < size and (piece := await self.receive()):
            body += piece
        error = "; ".join(json.loads(body[:size])["errors"]) if size else ""
        return ReplyKind(status, b"\nretry-after:" in lines.lower(), error)

    async def exchange(self, pieces: Iterable[bytes], pause: float = 0) -> ReplyKind:
        """Sends until there is a reply."""
        sending = asyncio.create_task(self.send(pieces, pause))
        try:
            return await self.reply()
        finally:
            sending.cancel()
            await asyncio.wait([sending])
