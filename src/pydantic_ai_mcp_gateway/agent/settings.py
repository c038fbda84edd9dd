"""The options of a `GatewayToolset` that concern agents rather than the core."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Literal

from pydantic_ai import RunContext

from ..caller import Caller, FromContext, Headers
from ..errors import ConfigurationError
from ..identity import check_caller_options
from ..limits import check_number


@dataclass(frozen=True, kw_only=True, repr=False)
class Settings:
    """See `GatewayToolset` for what each option means."""

    id: str | None
    headers: tuple[Headers | FromContext[Any, Headers], ...]
    identity: FromContext[Any, str] | None
    process_tool_call: Callable[..., Awaitable[Any]] | None
    max_retries: int | None
    tool_error_behavior: Literal['retry', 'error', 'failed']
    include_return_schema: bool | None
    max_result_chars: int | None
    follow_links: bool

    def __post_init__(self) -> None:
        check_caller_options(self.headers, self.identity)
        if self.tool_error_behavior not in ('retry', 'error', 'failed'):
            given = self.tool_error_behavior
            raise ConfigurationError(f"`tool_error_behavior` must be 'retry', 'error' or 'failed', not {given!r}.")
        if self.max_retries is not None:
            check_number('max_retries', self.max_retries, whole=True, zero=True)
        if self.max_result_chars is not None:
            check_number('max_result_chars', self.max_result_chars, whole=True)

    def caller(self, ctx: RunContext[Any] | None, run_memo: dict[str, Any] | None = None) -> Caller:
        """Who is asking, as the core sees it."""
        if ctx is None:
            return Caller(headers=self.headers, identity=self.identity)
        return Caller(
            context=ctx,
            user_id=ctx.user_id,
            conversation_id=ctx.conversation_id or ctx.run_id,
            run_id=ctx.run_id,
            headers=self.headers,
            identity=self.identity,
            tracer=ctx.tracer,
            trace_content=ctx.trace_include_content,
            run_memo={} if run_memo is None else run_memo,
        )
