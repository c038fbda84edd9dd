"""The capability that gives a model `search_tools`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast

from pydantic_ai import Agent, DeferredToolRequests, Embedder, ModelResponse, RunContext, ToolCallPart, ToolDefinition
from pydantic_ai.capabilities import (
    AbstractCapability,
    AgentNode,
    CapabilityOrdering,
    NodeResult,
    ToolSearch,
    ToolSearchStrategy,
    ValidatedToolArgs,
    WrapToolExecuteHandler,
    keywords_search,
)
from pydantic_ai.models import ModelRequestContext
from pydantic_ai.tools import AgentDepsT, AgentNativeTool, ToolSelector
from pydantic_ai.toolsets import AbstractToolset

from ... import _compat
from ..._utils import described
from ...caller import refuse_context
from ...errors import ConfigurationError
from ...limits import check_number
from ...search import Ranker
from ..pauses.pausing import record_questions
from ..results import script_output
from .finder import Finder
from .guesses import GuessedCalls, admit_guesses
from .toolset import SearchToolset, WithoutBuiltInSearch

_MAX_RESULTS = 10
_PROVIDER_SIDE = ('bm25', 'regex')


class _OtherSearch(AbstractCapability[Any]):
    """Matches every `ToolSearch` but `GatewaySearch`, for ordering capabilities.

    With `ToolSearch` itself in the ordering, two instances of `GatewaySearch` would each have to wrap the other.
    """

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        return issubclass(other, ToolSearch) and not issubclass(other, GatewaySearch)


@dataclass(init=False)
class GatewaySearch(_compat.harness.SpeaksForTheHarness, ToolSearch[AgentDepsT]):
    """Tool search over every gateway on the agent and its other deferred tools, in one ranking.

    It takes the place of the `ToolSearch` that PydanticAI adds to each agent. With it, a gateway lists nothing until
    the model searches, and each step carries only the tools that have been found.
    """

    embedder: Embedder | str | None = None
    """The embedding model with which tools are ranked by meaning as well as by words."""

    max_tools: int = field(default=128, kw_only=True)
    """The most tools that one request shows.

    Past that, the found tools that have gone unused the longest are dropped.
    """

    preload: bool = field(default=False, kw_only=True)
    """Whether to search with the user's message before the first model request."""

    _loads_few: bool = field(init=False, repr=False)
    _finder: Finder = field(init=False, repr=False, compare=False)
    _ranker: Ranker = field(init=False, repr=False, compare=False)

    def __init__(
        self,
        max_results: int | None = None,
        strategy: ToolSearchStrategy[AgentDepsT] | None = None,
        embedder: Embedder | str | None = None,
        *,
        max_tools: int = 128,
        preload: bool = False,
        **options: Any,
    ) -> None:
        """Set the search up. One instance serves any number of runs.

        Args:
            max_results: Have each search load up to this many tools, and list no others. By default it loads the strong
                matches, at most 10, and lists the next 10 by name.
            strategy: `None` for this package's ranking, or any strategy of `ToolSearch`.
            embedder: Ranks by meaning as well as by words: `'local'` or `'local:<folder>'`, with the `local` extra;
                or an `Embedder` or its model's name, with the `embeddings` extra.
            max_tools: The most tools that one request shows.
            preload: Search with the user's message before the first model request, and load up to five tools as
                guesses. A simple task then takes two model requests in place of three.
            **options: The other arguments of `ToolSearch`: `tool_description`, `parameter_description`, `tools`, `id`.

        Raises:
            ConfigurationError: An option is wrong, two options conflict, or the extra that `embedder` needs is not
                installed.
        """
        refuse_context(max_results, 'GatewaySearch()')
        self.embedder, self.max_tools, self._loads_few = embedder, max_tools, max_results is None
        self.preload = preload
        # An `id` of its own lets it join a run of an agent that already has PydanticAI's `ToolSearch`.
        options.setdefault('id', 'gateway_search')
        super().__init__(strategy, _MAX_RESULTS if max_results is None else max_results, **options)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number('max_results', self.max_results, whole=True)
        check_number('max_tools', self.max_tools, whole=True)
        if not (callable(self.strategy) or self.strategy in (None, 'keywords', *_PROVIDER_SIDE)):
            raise ConfigurationError(
                f"`strategy` must be `None`, 'keywords', 'bm25', 'regex' or a function, not {described(self.strategy)}."
            )
        if not isinstance(cast(object, self.embedder), Embedder | str | None):
            raise ConfigurationError(
                "`embedder` must be 'local', a model's name or an `Embedder`. Wrap a model: `Embedder(model)`."
            )
        if self.embedder is not None and self.strategy is not None:
            raise ConfigurationError('`embedder` is part of the default ranking, which `strategy` replaces. Give one.')
        if self.preload and self.strategy in _PROVIDER_SIDE:
            raise ConfigurationError(
                f'`preload` searches in this process, and `strategy={self.strategy!r}` at the provider. Give one.'
            )
        self._finder = Finder(self.embedder)
        self._ranker = self._finder.ranker  # Durable steps find it with `ranker_of`.

    @classmethod
    def from_spec(
        cls,
        max_results: int | None = None,
        *,
        strategy: Literal['keywords', 'bm25', 'regex'] | None = None,
        embedder: str | None = None,
        max_tools: int = 128,
        preload: bool = False,
        tool_description: str | None = None,
        parameter_description: str | None = None,
        tools: Literal['all'] | list[str] | None = None,
    ) -> GatewaySearch[Any]:
        """Build it from an agent spec, where `embedder` is a model's name."""
        selector: ToolSelector[Any] | None = tools
        return cls(
            max_results,
            strategy,
            embedder,
            max_tools=max_tools,
            preload=preload,
            tool_description=tool_description,
            parameter_description=parameter_description,
            tools=selector,
        )

    def get_ordering(self) -> CapabilityOrdering:
        return CapabilityOrdering(position='outermost', wraps=[_OtherSearch])

    def get_native_tools(self) -> Sequence[AgentNativeTool[AgentDepsT]]:
        # A native search tool appears only once there is a deferred tool, which would change the cached prefix.
        return super().get_native_tools() if self.strategy in _PROVIDER_SIDE else []

    def get_wrapper_toolset(self, toolset: AbstractToolset[AgentDepsT]) -> AbstractToolset[AgentDepsT]:
        toolset = WithoutBuiltInSearch(toolset)
        if self.strategy in _PROVIDER_SIDE:
            return GuessedCalls(super().get_wrapper_toolset(toolset))
        function = self.strategy if callable(self.strategy) else keywords_search if self.strategy else None
        search = SearchToolset(
            toolset,
            options=self,
            max_tools=self.max_tools,
            loads_few=self._loads_few,
            finder=self._finder,
            function=function,
            is_preload_due=self.preload,
        )
        return GuessedCalls(search)

    async def before_model_request(
        self, ctx: RunContext[AgentDepsT], request_context: ModelRequestContext
    ) -> ModelRequestContext:
        # Anthropic adds a preamble to the cached prefix for the first deferred tool. Told that one may come, its
        # adapter declares a placeholder from the first request on.
        parameters = request_context.model_request_parameters
        if any(tool.tool_kind == 'tool-search' for tool in parameters.function_tools):
            request_context.model_request_parameters = replace(parameters, may_add_deferred_tools=True)
        return await super().before_model_request(ctx, request_context)

    async def after_model_request(
        self, ctx: RunContext[AgentDepsT], *, request_context: ModelRequestContext, response: ModelResponse
    ) -> ModelResponse:
        return await admit_guesses(ctx, response)

    async def wrap_tool_execute(
        self,
        ctx: RunContext[AgentDepsT],
        *,
        call: ToolCallPart,
        tool_def: ToolDefinition,
        args: ValidatedToolArgs,
        handler: WrapToolExecuteHandler,
    ) -> Any:
        return await script_output.fitted(ctx, tool_def, handler(args))

    async def after_node_run(
        self, ctx: RunContext[AgentDepsT], *, node: AgentNode[AgentDepsT], result: NodeResult[AgentDepsT]
    ) -> NodeResult[AgentDepsT]:
        if Agent.is_end_node(result) and isinstance(result.data.output, DeferredToolRequests):
            await record_questions(ctx, result.data.output.approvals)
        return result
