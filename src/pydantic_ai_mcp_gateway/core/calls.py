"""The one path of a tool call, for both fronts, their hooks and the command line.

    name -> route -> current definition -> arguments repaired and fixed -> policy, approval -> send -> result

What is sent is what was judged. Whenever that could have changed, as after a wait for a person, the path starts
again from the top.

A call is sent a second time only with proof that it did not run, or if the tool says that this is harmless. That is
decided here for a header mismatch, by `Attempt.retry_cause` for a lost session, a 401 and a broken connection, and
by the served gateway after a sign-in.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from fastmcp import Client
from mcp import types
from opentelemetry.trace import Span, StatusCode
from pydantic_ai.mcp import MCPToolset
from pydantic_core import to_json

from .. import _compat
from ..caller import Caller
from ..catalog import Audience, CatalogTool
from ..connections import Request, observed
from ..errors import ConfigurationError, NotApprovedError, SignInRequiredError, UpstreamError
from ..identity import Layer, Route
from ..identity.redaction import Redactor, is_sure_name, redacted, secrets_in_arguments
from ..transports import Exchange, ProtocolError, says_unknown_tool
from .approvals import (
    Approval,
    Question,
    changed_target,
    final_arguments,
    is_subject_to_approval,
    open_question,
    shown_arguments,
)
from .audit import Audit
from .resources import UpstreamResources
from .results import Results
from .skills.loading import SkillChangedError, load_skill
from .tools import CallerTools
from .views import PermittedTool

_MAX_STARTS = 4


@dataclass(kw_only=True, repr=False)
class Call:
    """One tool call as a front hands it to `call_tool`, with the callbacks through which the front takes part."""

    name: str
    arguments: dict[str, Any]

    ask: Callable[[Question], Awaitable[Caller]]
    """Asks the user for approval, and raises unless they agree. It returns a new `Caller`, as time has passed."""

    audience: Audience | None = 'model'
    """Whether a model or an MCP App's page makes the call, or `None` if unknown.

    A server may limit a tool to either.
    """

    approval: Approval | None = None
    """What the user has agreed to so far."""

    check: Callable[[PermittedTool, dict[str, Any]], None] | None = None
    """May refuse the call before anyone is asked about it."""

    before_send: Callable[[CatalogTool], Awaitable[None]] | None = None
    """Called once the call has passed policy, just before it is sent. It may still raise to refuse the call."""

    hooks: Sequence[Layer] = ()
    """The headers and metadata that hooks have given."""

    hook_arguments: Mapping[str, Any] = field(default_factory=dict[str, Any])
    """Those of the `arguments` that hooks have set."""

    added: str | None = None
    """A digest of what hooks have added, for `Approval.added`."""


class _DefinitionChanged(Exception):
    """The tool's definition has changed since policy judged the call. The call has not run, and is judged again."""


async def call_tool(tools: CallerTools, call: Call) -> types.CallToolResult:
    """Make the call, if policy and the user allow it. A front has this as `Access.call`.

    Raises:
        NotFoundError: The caller has no such tool, or policy hides it.
        UpstreamError: There is no result. `may_have_run` says whether the tool may have run all the same.
    """
    arguments = _without_secrets(call.arguments, call) if tools.gateway.log_arguments else None
    audit = Audit(tools.caller, call.name, arguments=arguments)
    await audit.identify()
    with audit.failures():
        result = await _judge_and_send(tools, call, audit)
    audit.record('call', 'tool_error' if result.is_error else 'ok')
    return result


def refuse_hooks(upstream: str, toolset: MCPToolset[Any], *, without_a_run: str = 'this call') -> None:
    """Refuse an upstream whose `MCPToolset` has a `process_tool_call` hook, where there is no agent run to give it.

    A hook may add credentials or refuse calls, so it is never skipped. `without_a_run` names what lacks the run.
    """
    if toolset.process_tool_call is not None:
        raise ConfigurationError(
            f'The `process_tool_call` hook of upstream {upstream!r} needs an agent run, which {without_a_run} '
            'does not have. Use `headers`, `deny` or `approval` on its `Upstream` instead.'
        )


async def _judge_and_send(tools: CallerTools, call: Call, audit: Audit) -> types.CallToolResult:
    is_granted = False
    has_mismatched = False
    for _ in range(_MAX_STARTS):
        found = await tools.describe(call.name, call.audience)
        tool, arguments = found.tool, await final_arguments(found, call.arguments)
        audit.caller, audit.upstream = tools.caller, tool.upstream
        audit.arguments = _loggable(found, arguments, call) if tools.gateway.log_arguments else None
        if call.check is not None:
            call.check(found, arguments)
        is_subject = await is_subject_to_approval(found, arguments, call.approval)
        if is_subject and (question := await open_question(found, arguments, call.approval, call.added)) is not None:
            caller = await call.ask(replace(question, arguments=_without_secrets(question.arguments, call)))
            tools = replace(tools, caller=caller)
            call.approval, is_granted = question.approval, True
            audit.record('approval', 'granted')
            continue
        if is_subject and not is_granted:  # The approval was given earlier, as in a resumed run.
            is_granted = True
            audit.record('approval', 'granted')
        if call.before_send is not None:
            await call.before_send(tool)
        try:
            if tool.skill_uri is not None:
                route = found.view.route.for_call(call.hooks, {}, call.hook_arguments)
                return await load_skill(tools, found, arguments, UpstreamResources(tools, route).read)
            return await _send(tools, found, arguments, call, call.approval if is_subject else None)
        except (_DefinitionChanged, SkillChangedError):
            pass
        except ProtocolError as error:
            # The specification asks for a new list and one more try.
            if not error.is_header_mismatch or has_mismatched:
                raise
            has_mismatched = True
        tools = tools.afresh()
    raise UpstreamError(audit.upstream or '', 'kept changing the tool, so the call was not sent')


async def _send(
    tools: CallerTools, found: PermittedTool, arguments: dict[str, Any], call: Call, approved: Approval | None
) -> types.CallToolResult:
    tool, listed_on = found.tool, found.view.route
    route = listed_on.for_call(call.hooks, {name: arguments[name] for name in tool.fixed}, call.hook_arguments)

    def forget_list() -> None:
        tools.gateway.catalog.invalidate(listed_on.endpoint.key, listed_on.keys.user)

    async def send(client: Client[Any], exchange: Exchange) -> types.CallToolResult:
        handler = route.caller.on_progress or _compat.progress_handler(route.endpoint.toolset.client)

        async def on_progress(progress: float, total: float | None, message: str | None) -> None:
            exchange.note_progress(route.longest_call)
            await exchange.run_handler(
                handler, progress, total, message and exchange.credentials.redact_tokens(message)
            )

        meta = exchange.credentials.meta or None
        operation.set({'mcp.protocol.version': client.protocol_version or ''})
        # The SDK takes it from here to `SessionTransport._intercept`, and on to the gateway's HTTP or stdio transport.
        return await client.call_tool_mcp(tool.tool, arguments, progress_handler=on_progress, meta=meta)

    async def before_repeat(again: Route) -> None:
        # After a 401 the application's functions have been asked again, and may have given more than a new token.
        if (
            approved is not None
            and approved.tool == tool.name
            and (changes := changed_target(approved, replace(again, hooks=())))
        ):
            raise NotApprovedError(
                f'{tool.name} has not run, because {changes[0]} changed after it was approved. Call it again.'
            )
        # A server that has lost its session or its connection may have come back as a new version.
        if found.view.policy.reads_definitions:
            forget_list()
            if (await tools.afresh().describe(tool.name, call.audience)).tool.sent != tool.sent:
                raise _DefinitionChanged

    request = Request(
        send=send,
        repeatable=tool.repeatable,
        effect='read' if tool.read_only else 'write',
        protocol_headers=tool.argument_headers(arguments),
        before_repeat=before_repeat,
    )
    with observed(route, 'tools/call', tool.tool) as operation:
        operation.set({'gen_ai.operation.name': 'execute_tool', 'gen_ai.tool.name': tool.tool})
        span = operation.span
        _capture(route.caller, span, 'gen_ai.tool.call.arguments', _loggable(found, arguments, call))
        try:
            result = await tools.gateway.connections.request(route, request)
        except (ProtocolError, SignInRequiredError) as error:
            if isinstance(error, ProtocolError):
                operation.set({'rpc.response.status_code': str(error.rpc_code)})
            if _outdates_the_list(error, route):
                forget_list()
            raise
        if result.is_error:
            operation.set({'error.type': 'tool_error'})
            span.set_status(StatusCode.ERROR)
            if any(isinstance(it, types.TextContent) and says_unknown_tool(it.text) for it in result.content):
                forget_list()
        _capture(route.caller, span, 'gen_ai.tool.call.result', result)
        uris = [block.uri for block in result.content if isinstance(block, types.ResourceLink)]
        if uris and route.upstream.allow is not None and not route.caller.remote:  # A served client's front notes all.
            with suppress(ConfigurationError):  # The call has run, so its result must not be lost.
                await Results(tools).note_links(route.name, uris)
        return result


def _outdates_the_list(error: ProtocolError | SignInRequiredError, route: Route) -> bool:
    if isinstance(error, ProtocolError):
        return error.is_unknown_tool or error.is_header_mismatch
    return not route.has_consent_page  # No store shows that a grant has ended, but the next listing will.


def _loggable(found: PermittedTool, arguments: dict[str, Any], call: Call) -> dict[str, Any]:
    return _without_secrets(shown_arguments(found, arguments), call)


def _without_secrets(arguments: dict[str, Any], call: Call) -> dict[str, Any]:
    """The arguments for a person, a log or a span, with the credentials that a hook has added blanked."""
    secrets = secrets_in_arguments(call.hook_arguments, are_hidden=False)
    named = {name: '***' for name in call.hook_arguments if name in arguments and is_sure_name(name)}
    return (
        redacted(arguments, Redactor(secrets.tokens, also_shortened=False)) | named if secrets.suspects else arguments
    )


def _capture(caller: Caller, span: Span, attribute: str, content: object) -> None:
    if caller.trace_content and span.is_recording():
        span.set_attribute(attribute, to_json(content, exclude_none=True, fallback=str).decode())
