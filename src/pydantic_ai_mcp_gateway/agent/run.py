"""A gateway as the toolset of one run."""

from __future__ import annotations

from typing import Any, Self
from weakref import WeakValueDictionary

from pydantic_ai import InstructionPart, RunContext, ToolDefinition
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool

from .._utils import object_token
from ..core.access import Access
from ..core.gateway import Gateway, Hold
from ..core.storage.kept import READ_RESULT
from ..errors import SignInRequiredError
from ..state import RunState, Slot
from . import definitions, holds
from .calls.origin import origin_of
from .calls.retries import RetryAwareCall
from .calls.tool_call import ToolCall
from .handover import Handover
from .pauses import pause_records
from .pauses.guards import OfferedTool
from .pauses.pausing import CallPauser, CallProgress
from .results.script_output import HasResultLimit
from .selection import GatewayReport, ToolRequest, current_selection, request_of_step
from .settings import Settings

_INSTRUCTIONS = Slot[list[str] | None](lambda: None)
_HAS_CHECKED_REQUIRED = Slot(bool)

_progress_by_call: WeakValueDictionary[tuple[str, int, str], CallProgress] = WeakValueDictionary()
"""By run, step and call. A run's gateways share these, since a wrapper may turn one call into calls of several."""


class GatewayRun(AbstractToolset[Any], HasResultLimit):
    """The toolset of one run, which `GatewayToolset.for_run` returns.

    It gives the run its tools and instructions, makes its calls, and holds the connections open until the run ends.
    """

    def __init__(self, gateway: Gateway, settings: Settings, run_id: str | None) -> None:
        self.gateway, self._settings, self._run_id = gateway, settings, run_id
        self.max_result_chars = gateway.max_result_chars
        self._holds: list[Hold] = []
        self._state = RunState()
        self._root: AbstractToolset[Any] | None = None
        """All the toolsets of the run, once this is known to be among them."""
        self._report: GatewayReport | None = None
        self._step = 0
        self._progress: dict[str, CallProgress] = {}
        """By call ID, the progress of each call of the current step."""

    @property
    def id(self) -> str | None:
        """The gateway's `id`."""
        return self._settings.id

    @property
    def label(self) -> str:
        """The name in PydanticAI's error messages. Users know `GatewayToolset`, not this class."""
        return f'GatewayToolset {self.id!r}' if self.id else 'GatewayToolset'

    async def __aenter__(self) -> Self:
        hold = await holds.acquire(self.gateway, self._run_id)
        self.gateway, self._state = hold.gateway, hold.run
        self._holds.append(hold)
        return self

    async def __aexit__(self, *_: Any) -> None:
        hold = self._holds.pop()
        root, self._root = self._root, None
        if root is not None and not holds.is_part_of(root, self):
            holds.park(hold, self._run_id)
        else:
            await hold.release()

    def access(self, ctx: RunContext[Any]) -> Access:
        """The gateway as this run's user has it, for one operation."""
        return Access(self.gateway, self._settings.caller(ctx, self._state))

    async def get_instructions(self, ctx: RunContext[Any]) -> list[InstructionPart]:
        """List the upstreams, then add the instructions of those whose `MCPToolset` asks for that."""
        self._find_root(ctx)
        report, self._report = self._report, None
        if (texts := self._state[_INSTRUCTIONS]) is None:
            own, of_servers = await self.access(ctx).instructions()
            texts = self._state[_INSTRUCTIONS] = [definitions.instructions(own), *of_servers] if own else []
        parts = [InstructionPart(content=text) for text in texts]
        return parts if report is None else [*parts, report.as_instruction()]

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        """The always-loaded tools, and of the deferred ones those that `GatewaySearch` selects; without it, all."""
        handover = Handover(self, self.access(ctx), self._settings, ctx)
        await self._check_required(handover.access)
        if (request := request_of_step(ctx)) is not None:
            await handover.answer(request)
            # The engine asks for the instructions next, in the same step.
            self._report = handover.report if request.wants_report else None
        elif (selection := current_selection(ctx)) is not None:
            selection.gateways.append(handover.access)
            if selection.request.wants_report:
                selection.reports.append(handover.report)
            await handover.answer(selection.request)
        else:
            await handover.answer(ToolRequest(version=3, whole=True))
        return handover.tools

    async def get_tool_for_tool_def(self, tool_def: ToolDefinition, ctx: RunContext[Any]) -> ToolsetTool[Any]:
        """Rebuild a tool inside a durable unit, with no listing. `call_tool` checks it against policy anyway."""
        return Handover(self, self.access(ctx), self._settings, ctx).add(tool_def)

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        """Call the tool as this run's user."""
        self._find_root(ctx)
        # In a durable step, the run's toolsets hold the engine's wrapper and not this object.
        kind = RetryAwareCall if self._root is None else ToolCall
        offered = tool and tool.args_validator
        access = self.access(ctx)
        origin = origin_of(ctx)
        pauser = CallPauser(
            ctx=await pause_records.with_lost_record(ctx, self.gateway.ledger, access.caller),
            caller=access.caller,
            ledger=self.gateway.ledger,
            name=name,
            arguments=tool_args,
            progress=self._progress_of(ctx),
            offered=offered if isinstance(offered, OfferedTool) and offered.name == name else None,
            can_ask=origin.can_ask,
        )
        # A cancelled run exits its toolsets first, and its call still needs the connection to tell the server.
        async with self.gateway.held(), pauser.recording() as ctx:
            call = kind(access, self._settings, ctx, pauser, origin)
            if self._settings.follow_links and name == definitions.READ_RESOURCE:
                return await call.read_resource(tool_args)
            if self.gateway.keeps_results and name == READ_RESULT:
                return await call.read_result(tool_args)
            if self._settings.on_sign_in == 'pause' and tool and (upstream := definitions.signs_in_to(tool.tool_def)):
                return await call.ask_for_sign_in(upstream)
            return await call.run(name, tool_args)

    def _progress_of(self, ctx: RunContext[Any]) -> CallProgress:
        if ctx.tool_call_id is None:
            return CallProgress()
        if self._step != ctx.run_step:  # Some models reuse their calls' IDs.
            self._step, self._progress = ctx.run_step, {}
        progress = self._progress.get(ctx.tool_call_id) or CallProgress()
        if self._root is not None:  # Each attempt at a durable step starts with none.
            # Not the run's ID: an application may give the same one to two users' runs.
            key = object_token(ctx.tool_manager), ctx.run_step, ctx.tool_call_id
            progress = _progress_by_call.setdefault(key, progress)
        self._progress[ctx.tool_call_id] = progress
        return progress

    def _find_root(self, ctx: RunContext[Any]) -> None:
        if self._root is None and ctx.tool_manager is not None and holds.is_part_of(ctx.tool_manager.toolset, self):
            self._root = ctx.tool_manager.toolset

    async def _check_required(self, access: Access) -> None:
        if not self._state[_HAS_CHECKED_REQUIRED] and access.caller.context.run_step <= 1:
            own = await access.upstreams()
            required = [name for name, upstream in own.upstreams.items() if upstream.required]
            for outage in (await access.list_tools(required, fresh=True)).outages:
                if not (isinstance(outage, SignInRequiredError) and own.routers[outage.upstream].has_oauth_app):
                    outage.add_note('The run has stopped because this upstream is `required`.')
                    raise outage
            self._state[_HAS_CHECKED_REQUIRED] = True
