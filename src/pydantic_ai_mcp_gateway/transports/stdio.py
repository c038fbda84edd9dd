"""A stdio server's process.

The SDK's own transport hides the process. The gateway needs it to read stderr, to bound a line, to know whether a
request was written, and to end the children that a server leaves behind.
"""

from __future__ import annotations

import os
import shutil
import signal
import sys
from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any, Self, TextIO, cast

import anyio
from anyio.abc import Process
from anyio.streams.buffered import BufferedByteReceiveStream
from anyio.streams.memory import MemoryObjectSendStream
from cachetools import LRUCache
from fastmcp.client.transports import StdioTransport
from mcp import types
from mcp.client.stdio import get_default_environment
from mcp.shared.message import SessionMessage

from .._utils import decode
from ..config import ancestry
from ..errors import GatewayError, UpstreamUnavailableError
from ..identity.redaction import Redactor
from .exchange import Exchange, current_exchange
from .failures import too_large
from .messages import read_exact, read_leniently
from .outcomes import CutOff, NotSent

_MAX_SECRETS = 256
_TAIL_BYTES = 2_000
_EXIT_GRACE = 1.0
_EXIT_POLL = 0.25
_DRAIN = 0.25
_ATOMIC_WRITE = 16 * 1024
_MAX_NESTING = 2
"""How often one file may occur among a process's ancestors. Once is no loop: a server may read the file for itself."""


class ServerProcess:
    """Starts a stdio server, reads its output, and ends its whole process group.

    It is also the session's write stream.
    """

    _process: Process

    def __init__(self, own: Exchange, *, max_bytes: int, on_lost: Callable[[GatewayError | None], None]) -> None:
        self._own, self._max_bytes, self._on_lost = own, max_bytes, on_lost
        self._credentials = own.credentials
        self._secrets_sent: LRUCache[str, None] = LRUCache(_MAX_SECRETS)
        self._tail = b''
        self._stderr_closed = anyio.Event()
        self._write_lock = anyio.Lock(fast_acquire=True)
        self._answered = self._gone = False

    @property
    def stderr(self) -> str | None:
        """The end of what the server wrote to stderr, with any line of its stdout that is not MCP."""
        secrets = *self._credentials.secrets().suspects, *self._secrets_sent
        text = Redactor(secrets)(decode(self._tail))[-_TAIL_BYTES:].strip()
        return f'The end of its stderr:\n{text}' if text else None

    def note_secrets(self, secrets: Iterable[str]) -> None:
        """Keep the secrets of a call out of `stderr`, which a later caller may be shown."""
        self._secrets_sent.update(dict.fromkeys(secrets))

    @asynccontextmanager
    async def streams(self) -> AsyncGenerator[Any]:
        """Start the server, and leave nothing of it behind."""
        transport = cast(StdioTransport, self._own.endpoint.transport)
        sender, receiver = anyio.create_memory_object_stream[SessionMessage | Exception]()
        with ExitStack() as stack:
            stack.enter_context(sender)
            stack.enter_context(receiver)
            log = transport.log_file
            log = stack.enter_context(log.open('a', encoding='utf-8')) if isinstance(log, Path) else log
            self._process = await self._spawn(transport)
            try:
                async with anyio.create_task_group() as tasks:
                    reading = anyio.CancelScope()
                    tasks.start_soon(self._read_stdout, sender, reading)
                    tasks.start_soon(self._watch, reading)
                    tasks.start_soon(self._read_stderr, log)
                    try:
                        yield receiver, self
                    finally:
                        with anyio.CancelScope(shield=True):
                            await self._stop()
                        tasks.cancel_scope.cancel()
            finally:
                self._signal(kill=True)
                with anyio.move_on_after(_EXIT_GRACE, shield=True):
                    await self._process.aclose()

    async def send(self, item: SessionMessage) -> None:
        """Write one message, and note on its exchange whether the server can have read it."""
        line = item.message.model_dump_json(by_alias=True, exclude_unset=True).encode() + b'\n'
        exchange = current_exchange.get() or self._own
        async with self._write_lock:
            if self._gone or self._process.returncode is not None:
                await self._lost(None)  # Otherwise the next attempt would be given this process again.
                raise anyio.BrokenResourceError
            is_request = isinstance(item.message, types.JSONRPCRequest)
            if is_request:
                exchange.begin_message()
            try:
                assert self._process.stdin is not None
                await self._process.stdin.send(line)
            except (OSError, anyio.BrokenResourceError, anyio.ClosedResourceError):
                # A short line goes into the pipe in one write, so a failure means that none of it went.
                if is_request:
                    exchange.outcome = CutOff() if len(line) > _ATOMIC_WRITE else NotSent()
                await self._lost(None)
                raise anyio.BrokenResourceError from None

    async def aclose(self) -> None:
        """Nothing to do: `streams` closes stdin."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        pass

    async def _spawn(self, transport: StdioTransport) -> Process:
        if (refusal := self._refusal_to_loop(transport)) is not None:
            self._own.outcome = NotSent(refusal, unreachable=True)
            raise refusal
        file = transport.file if isinstance(transport, ancestry.ListedTransport) else None
        merged = {**get_default_environment(), **self._credentials.env, **ancestry.child_environment(file)}
        env = {name: value for name, value in merged.items() if value is not None}
        command = transport.command
        if sys.platform == 'win32':  # pragma: no cover
            command = shutil.which(command) or command
        try:
            return await anyio.open_process(
                [command, *transport.args], env=env, cwd=transport.cwd, start_new_session=True
            )
        except (OSError, ValueError) as exc:
            detail = f'{exc}. Check its `command` and `cwd`, and that the program is installed.'
            error = UpstreamUnavailableError(self._credentials.upstream, 'cannot be started', detail)
            self._own.outcome = NotSent(error, unreachable=True)
            raise

    def _refusal_to_loop(self, transport: StdioTransport) -> GatewayError | None:
        if not isinstance(transport, ancestry.ListedTransport) or transport.file is None:
            return None
        if transport.has_looped:
            return ancestry.LoopError.of(self._credentials.upstream)
        if ancestry.times_served(transport.file) >= _MAX_NESTING:  # A program other than `serve`, which would refuse.
            reason = 'was not started, because its file lists a gateway that starts itself again and again'
            return UpstreamUnavailableError(self._credentials.upstream, reason, f'Remove that from {transport.file}.')
        return None

    def _found_loop(self) -> GatewayError | None:
        """The error for a server that has ended because it is a gateway for a file that is already being served."""
        if self._answered or ancestry.REFUSAL.encode() not in self._tail:
            return None
        if isinstance(transport := self._own.endpoint.transport, ancestry.ListedTransport):
            transport.has_looped = True
        return ancestry.LoopError.of(self._credentials.upstream)

    async def _watch(self, reading: anyio.CancelScope) -> None:
        """Stop reading soon after the server exits: stdout does not end while a child of the server holds it."""
        await self._exited(_EXIT_POLL)
        await anyio.sleep(_DRAIN)  # Its last answers may still be in the pipe.
        reading.cancel()

    async def _read_stdout(
        self, sender: MemoryObjectSendStream[SessionMessage | Exception], reading: anyio.CancelScope
    ) -> None:
        assert self._process.stdout is not None
        lines = BufferedByteReceiveStream(self._process.stdout)
        failure = None
        with sender:
            try:
                with reading:
                    while len(line := await lines.receive_until(b'\n', self._max_bytes)) <= self._max_bytes:
                        for message in self._parse(line):
                            self._answered = True
                            await sender.send(SessionMessage(message))
                    raise anyio.DelimiterNotFound(self._max_bytes)
            except anyio.DelimiterNotFound:
                failure = too_large(self._credentials.upstream, self._max_bytes)
            except (anyio.IncompleteRead, anyio.BrokenResourceError, anyio.ClosedResourceError):
                pass
            await self._lost(failure)

    def _parse(self, line: bytes) -> list[types.JSONRPCMessage]:
        messages = [message] if (message := read_exact(line)) is not None else read_leniently(line)
        if line.strip() and all(isinstance(it, types.JSONRPCError) and it.id is None for it in messages):
            self._keep(line + b'\n')  # It answers no request, but may say why no answer comes.
        return messages

    def _keep(self, output: bytes) -> None:
        # More is kept than is shown, so that a secret on the edge is still whole when it is redacted.
        self._tail = (self._tail + output)[-4 * _TAIL_BYTES :]

    async def _lost(self, failure: GatewayError | None) -> None:
        self._gone = True
        with anyio.move_on_after(0.2):
            await self._stderr_closed.wait()  # Its last words explain the failure.
        self._on_lost(failure or self._found_loop())

    async def _read_stderr(self, log: TextIO | None) -> None:
        assert self._process.stderr is not None
        with suppress(anyio.BrokenResourceError, anyio.ClosedResourceError):
            async for chunk in self._process.stderr:
                self._keep(chunk)
                if log is not None:
                    log.write(chunk.decode(errors='replace'))
                    log.flush()
        self._stderr_closed.set()

    async def _stop(self) -> None:
        """Follow the specification's order: close stdin, then SIGTERM. `streams` ends with SIGKILL."""
        assert self._process.stdin is not None
        with anyio.move_on_after(_EXIT_GRACE if self._answered else 0):
            with suppress(OSError, anyio.BrokenResourceError):
                await self._process.stdin.aclose()
            await self._exited()
        self._signal(kill=False)
        with anyio.move_on_after(_EXIT_GRACE):
            await self._exited()
            await self._stderr_closed.wait()  # Its children hold the pipe for as long as they live.

    async def _exited(self, interval: float = 0.005) -> None:
        # `wait()` would also wait for any child that holds a pipe open.
        while self._process.returncode is None:
            await anyio.sleep(interval)

    def _signal(self, *, kill: bool) -> None:
        with suppress(ProcessLookupError, PermissionError):
            if sys.platform == 'win32':  # pragma: no cover
                self._process.kill()
            else:
                os.killpg(self._process.pid, signal.SIGKILL if kill else signal.SIGTERM)
