"""Wrappers that the gateway has never heard of, as an application or the next release of PydanticAI may bring."""

from dataclasses import dataclass, fields, replace

from pydantic_ai.capabilities import AbstractCapability, CapabilityOrdering
from pydantic_ai.toolsets import AbstractToolset, CombinedToolset, ToolsetTool, WrapperToolset

from pydantic_ai_mcp_gateway import GatewaySearch


@dataclass(kw_only=True)
class Boxed(ToolsetTool):
    inner: ToolsetTool


class Boxing(WrapperToolset):
    """Hands out tool objects of its own."""

    async def get_tools(self, ctx):
        return {
            name: Boxed(**{it.name: getattr(tool, it.name) for it in fields(ToolsetTool)}, inner=tool)
            for name, tool in (await super().get_tools(ctx)).items()
        }

    async def call_tool(self, name, tool_args, ctx, tool):
        return await super().call_tool(name, tool_args, ctx, replace(tool.inner, tool_def=tool.tool_def))


class Filtering(WrapperToolset):
    """Hides the tools that have `secret` in their name."""

    async def get_tools(self, ctx):
        return {name: tool for name, tool in (await super().get_tools(ctx)).items() if 'secret' not in name}


class Labelling(WrapperToolset):
    """Makes new definitions, with more metadata."""

    async def get_tools(self, ctx):
        return {
            name: replace(tool, tool_def=replace(tool.tool_def, metadata={**(tool.tool_def.metadata or {}), 'seen': 1}))
            for name, tool in (await super().get_tools(ctx)).items()
        }


class Guarding(WrapperToolset):
    """Sees each call, and passes it on with copies of its arguments and its context."""

    async def call_tool(self, name, tool_args, ctx, tool):
        return await super().call_tool(name, dict(tool_args), replace(ctx), tool)


class Grouping(CombinedToolset):
    """A group of one."""

    @classmethod
    def of(cls, toolset):
        return cls([toolset])


def backwards(name):
    """Has nothing of the old name left to guess by, and is its own inverse."""
    return name[::-1]


class Renaming(WrapperToolset):
    """Spells the names of a gateway's tools backwards."""

    async def get_tools(self, ctx):
        tools = {}
        for name, tool in (await super().get_tools(ctx)).items():
            new = backwards(name) if 'upstream' in (tool.tool_def.metadata or {}) else name
            tools[new] = replace(tool, tool_def=replace(tool.tool_def, name=new))
        return tools

    async def call_tool(self, name, tool_args, ctx, tool):
        old = backwards(name) if 'upstream' in (tool.tool_def.metadata or {}) else name
        tool = replace(tool, tool_def=replace(tool.tool_def, name=old))
        return await super().call_tool(old, tool_args, replace(ctx, tool_name=old), tool)


KEEPING_NAMES = {
    'boxing': Boxing,
    'filtering': Filtering,
    'labelling': Labelling,
    'guarding': Guarding,
    'grouping': Grouping.of,
}


@dataclass
class Around(AbstractCapability):
    """Puts a wrapper around all of an agent's toolsets, inside `GatewaySearch` or outside it."""

    wrap: object
    is_outside: bool = False

    def get_ordering(self):
        return CapabilityOrdering(position='outermost', wraps=[GatewaySearch]) if self.is_outside else None

    def get_wrapper_toolset(self, toolset):
        return self.wrap(toolset)


def in_each_kind(toolset):
    for wrap in KEEPING_NAMES.values():
        toolset = wrap(toolset)
    return toolset


@dataclass
class Setting:
    """Whether the agents of the current test get wrappers. The fixture `also_behind_wrappers` sets it."""

    is_on: bool = False

    def toolsets(self, toolsets):
        return [in_each_kind(it) if self.is_on and isinstance(it, AbstractToolset) else it for it in toolsets]

    def capabilities(self):
        return [Around(in_each_kind), Around(in_each_kind, is_outside=True)] if self.is_on else []


WRAPPING = Setting()
