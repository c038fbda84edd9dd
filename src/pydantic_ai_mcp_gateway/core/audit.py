"""One structured log record for each call, refusal and approval."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Generator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from pydantic_ai.exceptions import ApprovalRequired

from ..caller import Caller
from ..errors import GatewayError, NotApprovedError, NotFoundError
from ..identity import Principal, principal_of
from ..identity.principal import PRINCIPAL

logger = logging.getLogger('pydantic_ai_mcp_gateway.audit')


@dataclass
class Audit:
    """Writes the audit records of one call. Their fields are attributes of the `LogRecord`, for a JSON formatter."""

    caller: Caller
    tool: str
    upstream: str | None = None

    arguments: dict[str, Any] | None = None
    """The call's arguments. They are set only with `log_arguments`."""

    began: float = field(default_factory=time.monotonic)
    _principal: Principal | None = None

    async def identify(self) -> None:
        """Resolve the user's name for the records. The call itself may never need it, as with a shared stdio server."""
        if logger.isEnabledFor(logging.INFO):
            with suppress(GatewayError):
                self._principal = await principal_of(self.caller)

    def record(self, event: str, outcome: str) -> None:
        """Write one record, if the audit logger is enabled."""
        if not logger.isEnabledFor(logging.INFO):
            return
        caller, seconds = self.caller, round(time.monotonic() - self.began, 4)
        principal = self._principal or caller.operation[PRINCIPAL] or Principal.authenticated(caller)
        user = None if principal.name is None else str(principal.name)
        fields: dict[str, object] = {
            'event': event,
            'user': user,
            'run_id': caller.run_id,
            'upstream': self.upstream,
            'tool': self.tool[:100],
            'outcome': outcome,
            'seconds': seconds,
        }
        if principal.issuer:
            fields['issuer'] = principal.issuer
        if self.arguments is not None:
            fields['arguments'] = self.arguments
        logger.info('%s of %r for %r: %s in %.3f s', event, fields['tool'], user, outcome, seconds, extra=fields)

    @contextmanager
    def failures(self) -> Generator[None]:
        """If the block raises, write the record of that failure."""
        try:
            yield
        except ApprovalRequired:
            self.record('approval', 'requested')
            raise
        except GatewayError as error:
            self.record('refusal' if isinstance(error, NotFoundError | NotApprovedError) else 'call', error.code)
            raise
        except BaseException as error:
            self.record('call', 'cancelled' if isinstance(error, asyncio.CancelledError) else type(error).__name__)
            raise
