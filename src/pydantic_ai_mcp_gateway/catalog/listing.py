"""One upstream's tool list, read tolerantly and made ready to search. Users with equal lists share one."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Collection, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from types import MappingProxyType
from typing import Any, Literal, cast

from mcp import types
from mcp.extensions.skills.types import Skill
from mcp.shared.inbound import find_invalid_x_mcp_header, mcp_param_headers, x_mcp_header_map
from pydantic import ValidationError
from pydantic_core import from_json, to_json

from .._utils import logger
from ..limits import Limits
from ..schemas.arguments import repair_arguments
from ..schemas.conditions import describe_conditions, may_have_conditions, root_rules
from ..schemas.keywords import as_dict
from ..schemas.parameters import apply_aliases, choose_aliases, may_be_strict, remove_parameters
from ..schemas.repairs import UnusableSchemaError, repair, repair_input, subschemas
from ..search import Document, Index
from ..upstream import ToolOverride
from .names import Names
from .skills import SKILL_PREFIX, loading_tool, read_skill, skill_path

Audience = Literal['model', 'app']
"""An app is the page with which a front end draws a tool's result, under the extension MCP Apps."""

_MAX_WARNINGS = 20
_FOR_AN_APP = 'it is meant for an app, not for a model'
_ONLY_AS_A_TASK = 'it runs only as a task, which needs a server on MCP 2026-07-28 and `pydantic-ai-slim[mcp-tasks]`'


@dataclass(frozen=True, slots=True, eq=False)
class CatalogTool:
    """One tool or skill. Its definition is kept as JSON, which is small, and which no run can change for another."""

    name: str
    """The name that a model sees, with the upstream's prefix."""

    upstream: str

    tool: str
    """The upstream's own name for it."""

    read_only: bool
    idempotent: bool
    sent: bytes = field(repr=False)
    """The definition as the upstream sent it. For a skill it is the listing: its URI, frontmatter and digests."""

    usable: bytes = field(repr=False)
    """The definition after repair and overrides. Its properties have the upstream's own names."""

    aliases: Mapping[str, str] | None = field(default=None, repr=False)
    """What a provider is sent for each property whose own name it would refuse."""

    may_be_strict: bool = True
    """False if a provider's strict mode would refuse the schema or change its meaning."""

    fixed: Collection[str] = ()
    """The parameters that the application sets, and that are therefore not in `usable`."""

    has_conditions: bool = False
    """Whether its schema may have lost rules by being flattened, which its description must then tell."""

    audiences: Collection[Audience] = ('model', 'app')
    """Who can call it."""

    skill_uri: str | None = None
    """If it loads a skill, the URI of that skill's `SKILL.md`. Nothing in a tool's definition can set this."""

    def skill(self) -> Skill:
        """A new copy of the listing of the skill that it loads."""
        return Skill.model_validate_json(self.sent)

    @property
    def repeatable(self) -> bool:
        """Whether the upstream says that calling it twice does no harm."""
        return self.read_only or self.idempotent

    @property
    def page(self) -> str | None:
        """The URI of the app that draws its results."""
        match from_json(self.usable).get('_meta') if b'resourceUri' in self.usable else None:
            case {'ui': {'resourceUri': str(uri)}} | {'ui/resourceUri': str(uri)}:  # The second is an older spelling.
                return uri
            case _:
                return None

    def names_page(self, uri: str) -> bool:
        """Whether the URI is a value in its `_meta`. Some hosts look for a page under a key of their own."""
        quoted = to_json(uri)
        return quoted in self.usable and quoted in to_json(from_json(self.usable).get('_meta'))

    @property
    def has_output_schema(self) -> bool:
        """Whether its definition promises a structured result."""
        return b'outputSchema' in self.usable and from_json(self.usable).get('outputSchema') is not None

    def is_for(self, audience: Audience | None) -> bool:
        """Whether that audience can call it, or with `None`, whether either can."""
        return bool(self.audiences) if audience is None else audience in self.audiences

    def definition(self) -> types.Tool:
        """A new copy of the repaired definition, with the upstream's own names."""
        return types.Tool.model_validate(from_json(self.usable), by_name=False)

    def for_provider(self) -> dict[str, Any]:
        """A new copy of the repaired definition as JSON, with property names that every provider takes."""
        definition = from_json(self.usable)  # It was validated when it was listed, and this runs at every step.
        if self.aliases:
            apply_aliases(definition['inputSchema'], self.aliases)
        return self._with_conditions(definition, self.aliases or {})

    def for_client(self) -> dict[str, Any]:
        """A new copy of the repaired definition as JSON, with the upstream's own names.

        Its output schema keeps its cycles. A client checks results against it, and a cut one can refuse a valid result.
        """
        definition = from_json(self.usable)
        if b'$ref' in self.sent and definition.get('outputSchema') is not None:
            definition['outputSchema'] = repair(from_json(self.sent)['outputSchema'], keep_cycles=True)
        return self._with_conditions(definition, {})

    def root_rules(self) -> dict[str, Any]:
        """The keywords such as `anyOf` that flattening has taken from the root of its input schema."""
        return root_rules(repair(from_json(self.sent)['inputSchema']), self.fixed) if self.has_conditions else {}

    def _with_conditions(self, definition: dict[str, Any], aliases: Mapping[str, str]) -> dict[str, Any]:
        if self.has_conditions:
            schema = repair(from_json(self.sent)['inputSchema'])
            if conditions := describe_conditions(schema, aliases, self.fixed):
                definition['description'] += f'\n\n{conditions}'
        return definition

    def arguments(self, given: dict[str, Any]) -> dict[str, Any]:
        """The given arguments after repair, under the upstream's own names, and without the fixed ones.

        A write loses no other argument: without its filter, it could change everything.
        """
        # The schema as it was sent still has the cycles and the alternatives that providers are spared.
        schema = as_dict(from_json(self.usable if self.skill_uri else self.sent).get('inputSchema'))
        return repair_arguments(schema, given, aliases=self.aliases, without=self.fixed, keep_blanks=not self.read_only)

    def parameter_names(self) -> list[str]:
        """The upstream's own names for the parameters, less the fixed ones."""
        return list(from_json(self.usable)['inputSchema']['properties'])

    def without(self, parameters: Collection[str]) -> CatalogTool:
        """The tool less some parameters, by the upstream's own names, which a model can then neither see nor set."""
        if not parameters:
            return self
        definition = from_json(self.usable)
        schema = definition['inputSchema'] = remove_parameters(definition['inputSchema'], parameters)
        fixed = frozenset({*self.fixed, *parameters})
        return replace(self, usable=to_json(definition), may_be_strict=may_be_strict(subschemas(schema)), fixed=fixed)

    def argument_headers(self, arguments: dict[str, Any]) -> dict[str, str]:
        """The arguments that the tool asks to have repeated as `Mcp-Param-*` headers."""
        if b'x-mcp-header' not in self.sent:
            return {}
        return mcp_param_headers(x_mcp_header_map(from_json(self.sent).get('inputSchema')), arguments)


@dataclass(eq=False)
class Listing:
    """One upstream's tool list after repair, with its search index. Users whose lists are equal share one."""

    tools: list[CatalogTool]
    """Those that a model can be offered, in the order of their index."""

    by_name: dict[str, CatalogTool]
    left_out: dict[str, str]
    """Why each of the other tools is missing, by the upstream's name for it."""

    index: Index

    not_for_models: dict[str, CatalogTool]
    """The tools in `left_out` whose definitions are sound. Policy and lock files cover these too."""

    is_complete: bool = True
    """False if the server failed to send one of the list's later pages."""

    lacks_skills: bool = False
    """Whether the server failed to list its skills, so that it may have others than those here."""

    @property
    def all_tools(self) -> list[CatalogTool]:
        """Every sound tool, whoever can call it."""
        return [*self.tools, *self.not_for_models.values()]

    @property
    def skills(self) -> list[CatalogTool]:
        """Those of `tools` that load a skill."""
        return [tool for tool in self.tools if tool.skill_uri is not None]

    def has_same_tools(self, other: Listing) -> bool:
        """Whether the two lists differ in nothing but their order."""
        return self is other or {tool.sent for tool in self.all_tools} == {tool.sent for tool in other.all_tools}

    def find(self, name: str, audience: Audience | None) -> CatalogTool | None:
        """The tool that a model knows by this name, if the audience can call it."""
        tool = self.by_name.get(name) or self.not_for_models.get(name)
        return tool if tool is not None and tool.is_for(audience) else None

    @classmethod
    async def build(
        cls,
        upstream: str,
        about: str,
        items: Sequence[Any],
        names: Names,
        limits: Limits,
        overrides: Mapping[str, ToolOverride] = MappingProxyType({}),
        *,
        runs_tasks: bool = False,
        skills: Sequence[Any] | None = None,
    ) -> Listing:
        """Read a list as it came. A bad tool or skill costs only itself.

        Of `overrides`, which go by the upstream's own names, the descriptions and keywords apply here. Fixed
        arguments can differ by caller, so they are left to `CatalogTool.without`.
        """
        by_name: dict[str, CatalogTool] = {}
        not_for_models: dict[str, CatalogTool] = {}
        left_out: dict[str, str] = {}

        def leave_out(label: str, why: str, kind: str = 'tool') -> None:
            left_out[label[:200]] = why
            if len(left_out) <= _MAX_WARNINGS and why != _FOR_AN_APP:
                logger.warning('Left out %s %r of upstream %r: %s.', kind, label[:200], upstream, why)

        def documents() -> Iterator[Document]:
            for position in sorted(range(len(items)), key=lambda position: _own_name(items[position]) or ''):
                item = items[position]
                override = overrides.get(_own_name(item) or '')
                try:
                    tool, usable = _read(upstream, item, names, limits, override and override.description)
                    if skills is not None and tool.tool.startswith(SKILL_PREFIX):
                        raise UnusableSchemaError(f'only the name of a skill may start with `{SKILL_PREFIX}`')
                    if (first := by_name.get(tool.name) or not_for_models.get(tool.name)) is not None:
                        if first.sent == tool.sent:
                            continue
                        raise UnusableSchemaError('an earlier tool in the list has the same name')
                except UnusableSchemaError as why:
                    leave_out(_own_name(item) or f'#{position + 1}', str(why))
                    continue
                if _runs_only_as_a_task(item) and not runs_tasks:
                    not_for_models[tool.name] = replace(tool, audiences=())
                    leave_out(tool.tool, _ONLY_AS_A_TASK)
                    continue
                if 'model' not in tool.audiences:
                    not_for_models[tool.name] = tool
                    leave_out(tool.tool, _FOR_AN_APP)
                    continue
                by_name[tool.name] = tool
                yield Document(
                    name=tool.name,
                    tool=tool.tool,
                    upstream=upstream,
                    description=usable.get('description') or '',
                    parameters=usable['inputSchema'],
                    upstream_description=about,
                    keywords=override.keywords if override else (),
                )

        def skill_documents(skills: Sequence[Any]) -> Iterator[Document]:
            for position in sorted(range(len(skills)), key=lambda position: _own_uri(skills[position])):
                try:
                    skill = read_skill(skills[position])
                    override = overrides.get(f'{SKILL_PREFIX}{skill_path(skill)}') or ToolOverride()
                    tool = _as_tool(upstream, skill, names, limits, override, ChainMap(by_name, not_for_models))
                except UnusableSchemaError as why:
                    leave_out(_own_uri(skills[position]) or f'skill #{position + 1}', str(why), 'skill')
                    continue
                by_name[tool.name] = tool
                # The words that the gateway adds to every skill's definition would only blur the ranking.
                yield Document(
                    name=tool.name,
                    tool=tool.tool,
                    upstream=upstream,
                    description=override.description or skill.description,
                    upstream_description=about,
                    keywords=override.keywords,
                )

        index = await Index.build(chain(documents(), skill_documents(skills or ())))
        return cls(list(by_name.values()), by_name, left_out, index, not_for_models)


def _own_name(item: Any) -> str | None:
    match item:
        case {'name': str(name)} if name:
            return name
        case _:
            return None


def _own_uri(item: Any) -> str:
    return str(as_dict(item).get('uri', ''))


def _as_tool(
    upstream: str, skill: Skill, names: Names, limits: Limits, override: ToolOverride, taken: Container[str]
) -> CatalogTool:
    """The tool that loads a skill. Lock files and approvals compare `sent`, which no tool's definition can equal."""
    name = names.name(upstream, f'skill_{skill_path(skill)}')
    if name in taken:
        raise UnusableSchemaError(f'a tool or an earlier skill has the name {name}')
    tool, _ = _read(upstream, loading_tool(upstream, skill), names, limits, override.description)
    return replace(
        tool,
        name=name,
        sent=to_json(skill.model_dump(exclude={'meta'})),
        audiences=('model',),
        skill_uri=skill.uri,
    )


def _audiences(item: Any) -> Collection[Audience]:
    match item:
        case {'_meta': {'ui': {'visibility': [*named]}}}:
            return [audience for audience in ('model', 'app') if audience in named]
        case _:
            return 'model', 'app'


def _runs_only_as_a_task(item: Any) -> bool:
    match item:
        case {'execution': {'taskSupport': 'required'}}:
            return True
        case _:
            return False


def _read(
    upstream: str, item: Any, names: Names, limits: Limits, description: str | None
) -> tuple[CatalogTool, dict[str, Any]]:
    if (own_name := _own_name(item)) is None:
        raise UnusableSchemaError('it has no name')
    usable = dict(cast(dict[str, Any], item))
    sent = to_json(usable)
    if description is not None:
        usable['description'] = description
    elif isinstance(text := usable.get('description'), str) and len(text) > limits.max_description_chars:
        usable['description'] = f'{text[: limits.max_description_chars]}… [cut at `Limits.max_description_chars`]'
    if len(sent) > limits.max_definition_bytes and len(to_json(usable)) > limits.max_definition_bytes:
        limit = limits.max_definition_bytes
        raise UnusableSchemaError(f'its definition is larger than `Limits.max_definition_bytes` ({limit:,})')
    schema = usable.get('inputSchema')
    usable['inputSchema'] = repair_input(schema)
    if b'x-mcp-header' in sent and find_invalid_x_mcp_header(schema) is not None:
        raise UnusableSchemaError('its schema has an invalid `x-mcp-header`')
    if isinstance(output := usable.get('outputSchema'), dict):
        try:
            usable['outputSchema'] = repair(cast(dict[str, Any], output))
        except UnusableSchemaError:
            del usable['outputSchema']  # The tool can be called without it.
    try:
        definition = types.Tool.model_validate(usable, by_name=False)
    except ValidationError as invalid:
        # The name and the input schema are sound by now, so what fails is optional.
        faulty = {error['loc'][0] for error in invalid.errors()}
        usable = {key: value for key, value in usable.items() if key not in faulty}
        definition = types.Tool.model_validate(usable, by_name=False)
    if not (definition.description or '').strip():
        usable['description'] = definition.title or own_name[:200]  # Some providers refuse an empty one.
    hints = definition.annotations or types.ToolAnnotations()
    nodes = subschemas(usable['inputSchema'])
    tool = CatalogTool(
        name=names.name(upstream, own_name),
        upstream=upstream,
        tool=own_name,
        read_only=bool(hints.read_only_hint),
        idempotent=bool(hints.idempotent_hint),
        sent=sent,
        usable=sent if usable == item else to_json(usable),
        aliases=choose_aliases(nodes) or None,
        may_be_strict=may_be_strict(nodes),
        has_conditions=may_have_conditions(as_dict(schema)),
        audiences=_audiences(item),
    )
    return tool, usable
