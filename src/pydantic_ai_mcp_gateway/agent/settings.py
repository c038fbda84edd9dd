"""The options of a `GatewayToolset` that concern agents rather than the core."""

from __future__ import annotations

import json
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic_ai import ModelResponse, RunContext, RunUsage, ToolCallPart
from pydantic_ai.exceptions import UserError

from .._utils import WarnOnce, described, digest
from ..caller import Caller, FromContext, Headers
from ..errors import ConfigurationError
from ..identity import check_caller_options, principal_of
from ..limits import check_number
from ..state import RunState
from .pauses.pause_records import call_of_the_model
from .sampling import AgentSampling

_STANDS_FOR_IDENTITY = (
    "Without `deps=`, `user_id=` is taken as the user's whole name, but `identity` gives another for it. "
    'Unless it is already the name that `identity` gives in their runs, pass `deps=` too.'
)


@dataclass(frozen=True, kw_only=True, repr=False)
class Settings:
    """The options of a `GatewayToolset` that concern agent runs. It checks them, and makes each `Caller`.

    See `GatewayToolset` for what each option means.
    """

    id: str | None
    headers: tuple[Headers | FromContext[Any, Headers], ...]
    identity: FromContext[Any, str] | None
    tenant: FromContext[Any, str] | None
    volatile: frozenset[str]
    process_tool_call: Callable[..., Awaitable[Any]] | None
    max_retries: int | None
    tool_error_behavior: Literal['retry', 'error', 'failed']
    include_return_schema: bool | None
    follow_links: bool
    on_sign_in: Literal['tell', 'pause']
    sampling: AgentSampling = field(default_factory=AgentSampling, compare=False)
    warn_once: WarnOnce = field(default_factory=WarnOnce, compare=False)
    """Shared by the gateway and its `with_headers` views."""

    def __post_init__(self) -> None:
        check_caller_options(self.headers, self.identity, self.tenant)
        if self.tool_error_behavior not in ('retry', 'error', 'failed'):
            given = described(self.tool_error_behavior)
            raise ConfigurationError(f"`tool_error_behavior` must be 'retry', 'error' or 'failed', not {given}.")
        if self.on_sign_in not in ('tell', 'pause'):
            raise ConfigurationError(f"`on_sign_in` must be 'tell' or 'pause', not {described(self.on_sign_in)}.")
        if self.max_retries is not None:
            check_number('max_retries', self.max_retries, whole=True, zero=True)

    def caller(self, ctx: RunContext[Any] | None, run: RunState | None = None) -> Caller:
        """Who is asking, as the core sees it."""
        has_functions = any(map(callable, (*self.headers, self.identity, self.tenant, self.process_tool_call)))
        caller = Caller(
            context=ctx,
            is_application=False if has_functions or (ctx is not None and ctx.deps is not None) else None,
            has_hook=self.process_tool_call is not None,
            headers=self.headers,
            identity=self.identity,
            tenant=self.tenant,
            volatile=self.volatile,
            on_sampling=self.sampling.handler,
            run=run or RunState(),
        )
        if ctx is not None:
            caller.user_id = ctx.user_id
            caller.conversation_id = ctx.conversation_id or ctx.run_id
            caller.run_id, caller.step = ctx.run_id, ctx.run_step
            caller.plain_deps = ctx.deps if isinstance(ctx.deps, str | int) else None
            if ctx.tool_call_id is not None:
                caller.earlier_runs, caller.call_mark = _remembered(ctx)
            caller.tracer, caller.trace_content = ctx.tracer, ctx.trace_include_content
        return caller

    async def caller_outside_a_run(self, ctx: RunContext[Any] | None, deps: Any, user_id: str | None) -> Caller:
        """As `caller`, for a web route, which has no run context. Without `deps`, `user_id` stands for `identity`."""
        if deps is None and user_id is None:
            return self.caller(ctx)
        if ctx is not None:
            raise ConfigurationError('Give either `ctx`, or `deps` and `user_id`, not both.')
        caller = self.caller(context_without_a_run(deps, user_id))
        caller.conversation_id = None  # One user's such calls are one conversation. A stranger's are each their own.
        if deps is None and self.identity is not None:
            await self._warn_if_identity_differs(caller)
            caller.identity = lambda _: user_id or ''
        return caller

    async def _warn_if_identity_differs(self, caller: Caller) -> None:
        if not self.warn_once.has_logged(_STANDS_FOR_IDENTITY):
            # A function that needs `deps` fails here. That is the very case for which `user_id` stands in.
            with suppress(ConfigurationError):
                if str((await principal_of(caller.afresh())).name) != caller.user_id:
                    self.warn_once(_STANDS_FOR_IDENTITY)


def context_without_a_run(deps: Any = None, user_id: str | None = None) -> RunContext[Any]:
    """What the application's functions are given for a request that no agent makes."""
    no_model: Any = None
    return RunContext(deps=deps, model=no_model, usage=RunUsage(), user_id=user_id, run_id=uuid.uuid4().hex)


def _remembered(ctx: RunContext[Any]) -> tuple[list[str | None], str | None]:
    """The `earlier_runs` and the `call_mark` of a tool call's caller."""
    try:
        messages = ctx.messages
    except UserError:  # A Temporal activity has no history.
        return [None], None
    earlier: dict[str | None, None] = {}
    for message in messages:
        earlier[message.run_id] = None
        if message.run_id is None and isinstance(message, ModelResponse):
            earlier |= dict.fromkeys(map(_mark, message.tool_calls))
    # Only a history of texts alone, with nothing to go by, is told of any write in its conversation.
    has_marks = not earlier.keys() <= {message.run_id for message in messages}
    left_out = [ctx.run_id, None] if has_marks else [ctx.run_id]
    current = call_of_the_model(ctx)
    return [it for it in earlier if it not in left_out], current and _mark(current)


def _mark(call: ToolCallPart) -> str:
    return digest(call.tool_call_id, call.tool_name, json.dumps(call.args_as_dict(), sort_keys=True, default=str))
