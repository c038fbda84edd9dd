"""`GatewayToolset`: the toolset that an application builds, and its methods for use without a model."""

from __future__ import annotations

import copy
import os
import threading
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any, Literal, Self

from mcp import types
from pydantic_ai import Embedder, InstructionPart, RunContext
from pydantic_ai.tools import AgentDepsT
from pydantic_ai.toolsets import AbstractToolset, DynamicToolset, ToolsetTool

from .._utils import Memo
from ..caller import FromContext, Headers, refuse_context
from ..config import load_config
from ..core.access import Access
from ..core.gateway import Gateway, Hold
from ..core.search.page import ResultPage
from ..core.storage.stores import StoreSetting
from ..core.views import PermittedTool, ToolMatch, UpstreamStatus
from ..identity.volatile import declared_names
from ..limits import Limits, check_number
from ..search import Ranker
from ..upstream import Upstreams
from .calls import apps, direct
from .calls.hooks import ProcessToolCall
from .calls.origin import OriginCarrier
from .run import GatewayRun
from .sampling import AgentSampling
from .selection import ReportReader
from .settings import Settings


# It is a `DynamicToolset` because that is the kind of toolset whose I/O every durable engine moves into its steps.
class GatewayToolset(DynamicToolset[AgentDepsT]):
    """Many MCP servers as one toolset, whose tools the model finds by search and calls with its user's headers.

    One instance serves any number of users, runs, threads and event loops. Inside `async with gateway` its
    connections stay open; outside, they last for one run.
    """

    def __init__(
        self,
        upstreams: Upstreams[AgentDepsT] | FromContext[RunContext[AgentDepsT], Upstreams[AgentDepsT] | None],
        *,
        headers: Headers | FromContext[RunContext[AgentDepsT], Headers] | None = None,
        identity: FromContext[RunContext[AgentDepsT], str] | None = None,
        tenant: FromContext[RunContext[AgentDepsT], str] | None = None,
        volatile: Sequence[str] = (),
        process_tool_call: ProcessToolCall | None = None,
        id: str | None = None,
        max_retries: int | None = None,
        tool_error_behavior: Literal['retry', 'error', 'failed'] = 'failed',
        include_return_schema: bool | None = None,
        max_result_chars: int | None = 100_000,
        follow_links: bool = False,
        catalog_ttl: float | None = None,
        lock: str | os.PathLike[str] | None = None,
        store: StoreSetting | None = None,
        limits: Limits | None = None,
        on_sign_in: Literal['tell', 'pause'] = 'tell',
        keep_results: bool = False,
        log_arguments: bool = False,
    ) -> None:
        """Set the gateway up. Nothing connects until a run needs it.

        Args:
            upstreams: The servers by name, each an `Upstream` or its `source`; or `MCPToolset`s that have an `id`;
                or a function of the run context that returns either, and is asked once for each run.
            headers: Headers for every HTTP upstream, or a function of the run context that is asked for each request.
            identity: A function that names the user, in place of `ctx.user_id`. Giving this also declares that only
                the name and the credentials decide which tools a server lists.
            tenant: A function that names the user's tenant. Two tenants share nothing, and may each have a user of
                the same name.
            volatile: More names of headers, fixed arguments, variables, flags and query keys whose values change by
                themselves. Approvals and sessions outlast a change of those.
            process_tool_call: A hook around each call, as on `MCPToolset`. It gets the tool's name with the upstream's
                prefix.
            id: The toolset's ID. Durable execution needs one.
            max_retries: How often a tool may ask the model to try again. A wrapped `MCPToolset`'s own setting wins.
            tool_error_behavior: What a tool's failed result raises. `'failed'` is `ToolFailed`, and the run goes on.
                `'retry'` is `ModelRetry`, which ends the run after `max_retries`. `'error'` is an exception that ends
                the run, as an outage then does too. A wrapped toolset's `'failed'` or `'error'` wins.
            include_return_schema: Whether the model sees output schemas. A wrapped toolset's own setting wins.
            max_result_chars: The length at which a result is cut for the model. `None` for no limit.
            follow_links: Give the model a `read_resource` tool, with which it can read any resource within `allow`.
            catalog_ttl: Seconds for which a tool list is cached. With 0, it is read again for every use.
                By default, a list older than 60 s is read again when one of its tools is called, when a query
                matches nothing, at a run's second search, or when it is a day old.
            lock: The path of a lock file. Tools that are new or have changed since it was written are withheld.
            store: Where processes share their tool lists: a folder, a `redis://` URL or a py-key-value-aio store.
            limits: The bounds on connections, caches and sizes.
            on_sign_in: When a user must sign in, `'tell'` the model, or `'pause'` the run with `DeferredToolRequests`.
            keep_results: Keep the whole text of a cut result for an hour, and give the model a `read_result` tool.
            log_arguments: Put each call's arguments in its record on the `pydantic_ai_mcp_gateway.audit` logger.

        Raises:
            ConfigurationError: An option, an upstream or the lock file is wrong. The message says what to change.
        """
        refuse_context(upstreams, 'GatewayToolset(upstreams)')
        super().__init__(self.for_run, per_run_step=False, id=id)
        self._gateway = Gateway(
            upstreams,
            catalog_ttl=catalog_ttl,
            lock=lock,
            store=store,
            limits=limits,
            max_result_chars=max_result_chars,
            keep_results=keep_results,
            log_arguments=log_arguments,
        )
        self._settings = Settings(
            id=id,
            headers=() if headers is None else (headers,),
            identity=identity,
            tenant=tenant,
            volatile=declared_names(volatile),
            process_tool_call=process_tool_call,
            max_retries=max_retries,
            tool_error_behavior=tool_error_behavior,
            include_return_schema=include_return_schema,
            follow_links=follow_links,
            on_sign_in=on_sign_in,
        )
        self._rankers = Memo[object, tuple[object, Ranker]](4)
        self._holds: list[Hold] = []
        self._holds_lock = threading.Lock()

    @classmethod
    def from_config(
        cls,
        path: str | os.PathLike[str],
        *,
        inputs: Mapping[str, str] | None = None,
        on_error: Literal['raise', 'skip'] = 'raise',
        **options: Any,
    ) -> Self:
        """Build a gateway from an MCP client's configuration file.

        Args:
            path: The file, in any dialect that `load_config` reads.
            inputs: The values of a VS Code file's `${input:id}` variables.
            on_error: With `'skip'`, a bad entry is a warning, and the others are used.
            **options: The constructor's keyword arguments.

        Raises:
            ConfigurationError: The file is unreadable or wrong, or a variable or input that it needs has no value.
        """
        return cls(load_config(path, inputs=inputs, on_error=on_error), **options)

    def with_headers(self, headers: Headers | FromContext[RunContext[AgentDepsT], Headers]) -> Self:
        """A view of this gateway that also sends these headers. They override the gateway's own of the same name.

        The view is cheap to make for each run, since it shares the gateway's connections and tool lists.
        """
        view = copy.copy(self)
        settings = self._settings
        view._settings = replace(
            settings, headers=(*settings.headers, headers), sampling=AgentSampling(settings.sampling)
        )
        view.toolset_func, view._holds = view.for_run, []
        return view

    async def search(
        self,
        query: str,
        *,
        limit: int = 10,
        embedder: Embedder | str | None = None,
        ctx: RunContext[AgentDepsT] | None = None,
        deps: AgentDepsT | None = None,
        user_id: str | None = None,
    ) -> list[ToolMatch]:
        """Search the tools without a model, and return the best matches first.

        An upstream that is down is skipped, and no error is raised. `status` shows which ones are down.

        Args:
            query: What the tools should do, or a tool's name.
            limit: The most matches to return.
            embedder: Ranks by meaning as well as by words, as for `GatewaySearch`.
            ctx: The user to search as. It is needed where an option is a function of the context.
            deps: For use outside a run, in place of `ctx`. Your functions get it as `ctx.deps`.
            user_id: For use outside a run, in place of `ctx`. Without `deps`, `identity` is not called, and this is
                taken as its answer.
        """
        check_number('limit', limit, whole=True)
        _, ranker = self._rankers.get(
            embedder if isinstance(embedder, str) else id(embedder), lambda: (embedder, Ranker(embedder))
        )
        async with self._acting_as(ctx, deps, user_id) as access:
            result = await access.search([query], ResultPage(limit=limit), ranker, current=True)
        return [item.as_match() for item in result.tools]

    async def list_tools(
        self, *, ctx: RunContext[AgentDepsT] | None = None, deps: AgentDepsT | None = None, user_id: str | None = None
    ) -> list[ToolMatch]:
        """List every tool that one user may call, upstream by upstream.

        An upstream that is down is skipped, as in `search`. `ctx`, `deps` and `user_id` name the user, as they do
        there.
        """
        async with self._acting_as(ctx, deps, user_id) as access:
            views = (await access.list_tools()).views
            return [PermittedTool(view, tool).as_match() for view in views for tool in await view.tools()]

    async def call(
        self,
        name: str,
        arguments: Mapping[str, Any] | None = None,
        *,
        approved: bool = False,
        ctx: RunContext[AgentDepsT] | None = None,
        deps: AgentDepsT | None = None,
        user_id: str | None = None,
    ) -> types.CallToolResult:
        """Call a tool without a model. Policy, the lock file and `process_tool_call` hooks apply as in a run.

        The result is not cut to `max_result_chars`. `name` has the upstream's prefix. `ctx`, `deps` and `user_id` name
        the user, as for `search`.

        Raises:
            NotFoundError: This user has no such tool. Its `suggestions` are the nearest names.
            NotApprovedError: The call needs approval. Ask the user, and pass `approved=True`.
            UpstreamError: No result came. Check `may_have_run` before you repeat a write. A tool's own failure is not
                raised: it is a result with `is_error`.
        """
        async with self._acting_as(ctx, deps, user_id) as access:
            return await direct.call(access, self._settings, name, arguments, approved=approved)

    async def call_tool_for_app(
        self,
        name: str,
        arguments: dict[str, Any] | None = None,
        *,
        upstream: str | None = None,
        approved: bool = False,
        ctx: RunContext[AgentDepsT] | None = None,
        deps: AgentDepsT | None = None,
        user_id: str | None = None,
    ) -> dict[str, Any]:
        """Make a call that the page of an MCP App has asked for, and return the result to send back to the page.

        Policy, the lock file and `process_tool_call` hooks apply as in a run.

        Pass the `toolset_id` of the page's record as `upstream`. Then `name` is that upstream's own name for the tool,
        as the page gives it, and the page can reach no other server. Without `upstream`, `name` must have the
        upstream's prefix.

        Raises:
            pydantic_ai.mcp.MCPError: The page cannot have this tool (also a `NotFoundError`), its arguments are no
                object, or the server has answered with an error (also an `UpstreamError`). Send its `code` back.
            NotApprovedError: The call needs approval. Ask the user, outside the page, and pass `approved=True`.
            UpstreamError: There is no result.
        """
        async with self._acting_as(ctx, deps, user_id) as access:
            return await apps.call_for_page(
                access, self._settings, name, arguments, upstream=upstream, approved=approved
            )

    async def read_resource_for_app(
        self,
        uri: str,
        *,
        upstream: str | None = None,
        ctx: RunContext[AgentDepsT] | None = None,
        deps: AgentDepsT | None = None,
        user_id: str | None = None,
    ) -> dict[str, Any]:
        """Read an MCP App's page, or a resource that it asks for, and return the result to send to the front end.

        `upstream` and the errors are as for `call_tool_for_app`. If the user has several upstreams, `upstream` can be
        left out only when `uri` is the page of a tool of exactly one of them.
        """
        async with self._acting_as(ctx, deps, user_id) as access:
            return await apps.read_for_page(access, uri, upstream)

    def status(self) -> dict[str, UpstreamStatus]:
        """The status of each upstream by name, from the latest requests of any user.

        It sends no request and holds no secret. If a function gives the upstreams, it is empty: use `status_for`.

        This is the operator's view. Do not show it to users, since `last_error` may be about another user's call.
        """
        return self._gateway.status()

    async def status_for(
        self, *, ctx: RunContext[AgentDepsT] | None = None, deps: AgentDepsT | None = None, user_id: str | None = None
    ) -> dict[str, UpstreamStatus]:
        """The status of one user's upstreams, by name. It sends no request.

        Unlike `status`, it works when a function gives the upstreams, and holds nothing that a server said to another
        user. `ctx`, `deps` and `user_id` name the user, as for `search`.
        """
        async with self._acting_as(ctx, deps, user_id) as access:
            return await access.status()

    async def start_sign_in(
        self, upstream: str, *, user_id: str, session_id: str, deps: AgentDepsT | None = None
    ) -> str:
        """Begin a user's sign-in to an upstream that has an `OAuthApp`, and return the URL for their browser.

        Args:
            upstream: Its name.
            user_id: The user, as in `agent.run(user_id=...)`, or what `identity` says.
            session_id: The browser's session with your application. Only that session can finish the sign-in.
            deps: Needed where an option is a function that reads `ctx.deps`.

        Raises:
            NotFoundError: The user has no such upstream.
            ConfigurationError: It has no `OAuthApp`, or gets its tokens with a `grant`.
            mcp.client.oauth.OAuthError: The authorization server cannot be found or used. The message says why.
        """
        async with self._acting_as(None, deps, user_id) as access:
            return await access.sign_ins.start(upstream, session_id)

    async def finish_sign_in(
        self, callback_url: str, *, user_id: str, session_id: str, deps: AgentDepsT | None = None
    ) -> str:
        """Complete a sign-in when the browser returns to your callback, and return the upstream's name.

        `callback_url` is the whole URL that the browser has requested. It may reach another process than the one that
        began the sign-in, if the two share the `OAuthApp`'s store.

        Take `user_id` and `session_id` from the browser's session, never from the URL.

        Raises:
            mcp.client.oauth.AuthorizationFailedError: The user declined, or is not the one who began. Start again.
            mcp.client.oauth.OAuthUnavailableError: The token store is down. The same URL can be tried again.
        """
        async with self._acting_as(None, deps, user_id) as access:
            return await access.sign_ins.finish(callback_url, session_id)

    async def sign_out(self, upstream: str, *, user_id: str, deps: AgentDepsT | None = None) -> None:
        """Revoke and delete a user's tokens for an upstream. It raises the same errors as `start_sign_in`."""
        async with self._acting_as(None, deps, user_id) as access:
            await access.sign_ins.end(upstream)

    async def sign_in_status(self, *, user_id: str, deps: AgentDepsT | None = None) -> dict[str, bool]:
        """Whether a user is signed in, for each upstream that has an `OAuthApp`. It asks no server.

        Raises:
            mcp.client.oauth.OAuthUnavailableError: The token store is down.
        """
        async with self._acting_as(None, deps, user_id) as access:
            return await access.sign_ins.status()

    async def list_resources(
        self,
        upstream: str,
        *,
        ctx: RunContext[AgentDepsT] | None = None,
        deps: AgentDepsT | None = None,
        user_id: str | None = None,
    ) -> list[types.Resource]:
        """List an upstream's resources. `ctx`, `deps` and `user_id` name the user, as for `search`.

        Raises:
            NotFoundError: The user has no such upstream.
            UpstreamError: The upstream did not answer, or answered with an error.
        """
        async with self._acting_as(ctx, deps, user_id) as access:
            return await (await access.resources(upstream)).items(types.Resource)

    async def list_resource_templates(
        self,
        upstream: str,
        *,
        ctx: RunContext[AgentDepsT] | None = None,
        deps: AgentDepsT | None = None,
        user_id: str | None = None,
    ) -> list[types.ResourceTemplate]:
        """List an upstream's resource templates. The user and the errors are as for `list_resources`."""
        async with self._acting_as(ctx, deps, user_id) as access:
            return await (await access.resources(upstream)).items(types.ResourceTemplate)

    async def read_resource(
        self,
        upstream: str,
        uri: str,
        *,
        ctx: RunContext[AgentDepsT] | None = None,
        deps: AgentDepsT | None = None,
        user_id: str | None = None,
    ) -> types.ReadResourceResult:
        """Read one of an upstream's resources. The user and the errors are as for `list_resources`."""
        async with self._acting_as(ctx, deps, user_id) as access:
            return await (await access.resources(upstream)).read(uri)

    async def list_prompts(
        self,
        upstream: str,
        *,
        ctx: RunContext[AgentDepsT] | None = None,
        deps: AgentDepsT | None = None,
        user_id: str | None = None,
    ) -> list[types.Prompt]:
        """List an upstream's prompts. The user and the errors are as for `list_resources`."""
        async with self._acting_as(ctx, deps, user_id) as access:
            return await (await access.resources(upstream)).items(types.Prompt)

    async def get_prompt(
        self,
        upstream: str,
        name: str,
        arguments: dict[str, str] | None = None,
        *,
        ctx: RunContext[AgentDepsT] | None = None,
        deps: AgentDepsT | None = None,
        user_id: str | None = None,
    ) -> types.GetPromptResult:
        """Have an upstream render one of its prompts. The user and the errors are as for `list_resources`."""
        async with self._acting_as(ctx, deps, user_id) as access:
            return await (await access.resources(upstream)).get_prompt(name, arguments)

    async def __aenter__(self) -> Self:
        with self._holds_lock:
            self._holds.append(Hold(self._gateway, lasting=True))
        return self

    async def __aexit__(self, *args: Any) -> None:
        with self._holds_lock:
            if not self._holds:
                raise RuntimeError('This `GatewayToolset` was exited more often than it was entered.')
            hold = next((hold for hold in self._holds if hold.is_on_this_loop), self._holds[-1])
            self._holds.remove(hold)
        await hold.release()

    async def for_run(self, ctx: RunContext[AgentDepsT]) -> AbstractToolset[AgentDepsT]:
        return self._run(ctx)

    async def get_instructions(self, ctx: RunContext[AgentDepsT]) -> list[InstructionPart]:
        async with self._run(ctx) as run:
            return await run.get_instructions(ctx)

    async def get_tools(self, ctx: RunContext[AgentDepsT]) -> dict[str, ToolsetTool[AgentDepsT]]:
        async with self._run(ctx) as run:
            return await run.get_tools(ctx)

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[AgentDepsT], tool: ToolsetTool[AgentDepsT]
    ) -> Any:
        async with self._run(ctx) as run:
            return await run.call_tool(name, tool_args, ctx, tool)

    def apply(self, visitor: Callable[[AbstractToolset[AgentDepsT]], None]) -> None:
        """Visit the gateway. This is also how `agent.set_mcp_sampling_model()` reaches its upstreams."""
        visitor(self)
        self._settings.sampling.receive_from(visitor)

    def visit_and_replace(
        self, visitor: Callable[[AbstractToolset[AgentDepsT]], AbstractToolset[AgentDepsT]]
    ) -> AbstractToolset[AgentDepsT]:
        """Let the visitor replace the gateway, as a durable engine does with a toolset that runs it in steps."""
        replacement = visitor(self)
        if replacement is self:
            return self
        return OriginCarrier(ReportReader(replacement), self._gateway.max_result_chars)

    def __repr__(self) -> str:
        return f'{type(self).__name__}({list(self._gateway.fixed_upstreams)!r}, id={self.id!r})'

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def _run(self, ctx: RunContext[AgentDepsT]) -> GatewayRun:
        return GatewayRun(self._gateway, self._settings, ctx.run_id)

    @asynccontextmanager
    async def _acting_as(self, ctx: RunContext[Any] | None, deps: Any, user_id: str | None) -> AsyncGenerator[Access]:
        """Say who is calling a method that is used without a model, and hold the connections open meanwhile."""
        caller = await self._settings.caller_outside_a_run(ctx, deps, user_id)
        access = Access(self._gateway, caller)
        async with access.serving():
            try:
                yield access
            finally:
                if caller.conversation_id is None:
                    self._gateway.end_conversation(caller.run.token)
