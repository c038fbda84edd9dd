"""What programs may rely on. A change here is a change to the package's promise."""

import inspect
import re

import pytest
from fastmcp import Client, FastMCP
from inline_snapshot import snapshot

import pydantic_ai_mcp_gateway as package
from pydantic_ai_mcp_gateway.cli import main


def parameters(function):
    signature = inspect.signature(function)
    bare = [it.replace(annotation=it.empty) for it in signature.parameters.values()]
    return str(inspect.Signature(bare))


def test_names_and_signatures():
    surface = {}
    for name in package.__all__:
        item = getattr(package, name)
        surface[name] = (
            parameters(item) if inspect.isfunction(item) else [it.__name__ for it in getattr(item, '__bases__', ())]
        )
        for member in vars(item) if inspect.isclass(item) else ():
            if (member in ('__init__', '__call__') or member[0] != '_') and inspect.isroutine(getattr(item, member)):
                surface[f'{name}.{member}'] = parameters(getattr(item, member))
    del surface['CallTool.__init__']  # `Protocol` adds it.
    assert surface == snapshot(
        {
            'GATEWAY_INSTRUCTIONS': [],
            'CallTool': ['Protocol'],
            'CallTool.__call__': '(self, name, args, *, metadata=None, headers=None)',
            'ConfigurationError': ['GatewayError', 'UserError', 'ValueError'],
            'CredentialsError': ['ConfigurationError'],
            'GatewayError': ['Exception'],
            'GatewaySearch': ['SpeaksForTheHarness', 'ToolSearch'],
            'GatewaySearch.__init__': '(self, max_results=None, strategy=None, embedder=None, *, max_tools=128, preload=False, **options)',
            'GatewaySearch.from_spec': '(max_results=None, *, strategy=None, embedder=None, max_tools=128, preload=False, tool_description=None, parameter_description=None, tools=None)',
            'GatewaySearch.get_ordering': '(self)',
            'GatewaySearch.get_native_tools': '(self)',
            'GatewaySearch.get_wrapper_toolset': '(self, toolset)',
            'GatewaySearch.wrap_tool_execute': '(self, ctx, *, call, tool_def, args, handler)',
            'GatewaySearch.after_node_run': '(self, ctx, *, node, result)',
            'GatewaySearch.before_model_request': '(self, ctx, request_context)',
            'GatewaySearch.after_model_request': '(self, ctx, *, request_context, response)',
            'GatewayToolset': ['DynamicToolset'],
            'GatewayToolset.__init__': "(self, upstreams, *, headers=None, identity=None, tenant=None, volatile=(), process_tool_call=None, id=None, max_retries=None, tool_error_behavior='failed', include_return_schema=None, max_result_chars=100000, follow_links=False, catalog_ttl=None, lock=None, store=None, limits=None, on_sign_in='tell', keep_results=False, log_arguments=False)",
            'GatewayToolset.from_config': "(path, *, inputs=None, on_error='raise', **options)",
            'GatewayToolset.visit_and_replace': '(self, visitor)',
            'GatewayToolset.with_headers': '(self, headers)',
            'GatewayToolset.search': '(self, query, *, limit=10, embedder=None, ctx=None, deps=None, user_id=None)',
            'GatewayToolset.list_tools': '(self, *, ctx=None, deps=None, user_id=None)',
            'GatewayToolset.call': '(self, name, arguments=None, *, approved=False, ctx=None, deps=None, user_id=None)',
            'GatewayToolset.call_tool_for_app': '(self, name, arguments=None, *, upstream=None, approved=False, ctx=None, deps=None, user_id=None)',
            'GatewayToolset.read_resource_for_app': '(self, uri, *, upstream=None, ctx=None, deps=None, user_id=None)',
            'GatewayToolset.status': '(self)',
            'GatewayToolset.status_for': '(self, *, ctx=None, deps=None, user_id=None)',
            'GatewayToolset.start_sign_in': '(self, upstream, *, user_id, session_id, deps=None)',
            'GatewayToolset.finish_sign_in': '(self, callback_url, *, user_id, session_id, deps=None)',
            'GatewayToolset.sign_out': '(self, upstream, *, user_id, deps=None)',
            'GatewayToolset.sign_in_status': '(self, *, user_id, deps=None)',
            'GatewayToolset.list_resources': '(self, upstream, *, ctx=None, deps=None, user_id=None)',
            'GatewayToolset.list_resource_templates': '(self, upstream, *, ctx=None, deps=None, user_id=None)',
            'GatewayToolset.read_resource': '(self, upstream, uri, *, ctx=None, deps=None, user_id=None)',
            'GatewayToolset.list_prompts': '(self, upstream, *, ctx=None, deps=None, user_id=None)',
            'GatewayToolset.get_prompt': '(self, upstream, name, arguments=None, *, ctx=None, deps=None, user_id=None)',
            'GatewayToolset.apply': '(self, visitor)',
            'GatewayToolset.for_run': '(self, ctx)',
            'GatewayToolset.get_instructions': '(self, ctx)',
            'GatewayToolset.get_tools': '(self, ctx)',
            'GatewayToolset.call_tool': '(self, name, tool_args, ctx, tool)',
            'InboundRequest': ['object'],
            'InboundRequest.__init__': '(self, *, headers, access_token, user_id)',
            'LimitExceededError': ['UpstreamError'],
            'Limits': ['object'],
            'Limits.__init__': '(self, *, max_connections=512, max_processes=64, max_starting=4, max_listing=16, idle_timeout=900, max_catalogs=50000, max_pages=1000, max_tools=100000, max_response_bytes=67108864, max_definition_bytes=262144, max_description_chars=8000, max_kept_chars=67108864)',
            'MCPGateway': ['AbstractCapability'],
            'MCPGateway.get_toolset': '(self)',
            'MCPGateway.from_spec': "(config=None, *, upstreams=None, inputs=None, headers=None, identity=None, tenant=None, volatile=None, id=None, max_retries=None, tool_error_behavior='failed', include_return_schema=None, max_result_chars=100000, follow_links=False, catalog_ttl=None, lock=None, limits=None, keep_results=False, log_arguments=False)",
            'MCPGateway.__init__': '(self, toolset, *, id=None, description=None, defer_loading=False)',
            'NotApprovedError': ['GatewayError'],
            'NotFoundError': ['GatewayError'],
            'NotFoundError.__init__': '(self, message, suggestions=())',
            'RedisOAuthStore': ['object'],
            'RedisOAuthStore.__init__': "(self, redis, *, encryption_key, prefix='pydantic-ai-mcp-gateway:oauth:')",
            'RedisOAuthStore.get': '(self, key, /)',
            'RedisOAuthStore.compare_and_set': '(self, key, expected, value, ttl, /)',
            'SignInRequiredError': ['UpstreamStatusError'],
            'ToolMatch': ['object'],
            'ToolMatch.__init__': '(self, name, upstream, tool, score)',
            'ToolOverride': ['Generic'],
            'ToolOverride.__init__': '(self, *, description=None, keywords=(), arguments=None)',
            'Upstream': ['Generic'],
            'Upstream.__init__': "(self, source, *, description=None, headers=None, auth=None, env=None, allow=None, deny=None, approval=None, always_load=(), include_skills=False, required=False, timeout=None, connect_timeout=None, catalog='per_user', catalog_ttl=None, scope=None, tools=None, public_only=False)",
            'UpstreamError': ['GatewayError'],
            'UpstreamError.__init__': '(self, upstream, reason, detail=None)',
            'UpstreamStatus': ['object'],
            'UpstreamStatus.__init__': '(self, *, state, protocol_version, tool_count, last_error, left_out)',
            'UpstreamStatusError': ['UpstreamError'],
            'UpstreamTimeoutError': ['UpstreamUnavailableError'],
            'UpstreamUnavailableError': ['UpstreamError'],
            'create_gateway': "(upstreams, *, forward_headers=(), auth=None, headers=None, identity=None, tenant=None, volatile=(), embedder=None, max_result_chars=100000, catalog_ttl=None, lock=None, store=None, limits=None, trace_content=False, allow_unauthenticated=False, keep_results=False, log_arguments=False, browser_user=None, public_url=None, expose='search')",
            'load_config': "(path, *, inputs=None, on_error='raise')",
        }
    )


def test_command_line_flags(capsys, monkeypatch):
    monkeypatch.setenv('COLUMNS', '200')
    commands = ('serve', 'check', 'tools', 'search', 'call', 'lock', 'login', 'logout')
    flags = {}
    for command in commands:
        with pytest.raises(SystemExit):
            main([command, '--help'])
        text = capsys.readouterr().out
        flags[command] = ' '.join(sorted(set(re.findall(r'--[a-z][a-z-]+', text))))
    assert flags == snapshot(
        {
            'serve': '--allow-unauthenticated --allowed-host --allowed-origin --audience --embedder --expose --forward-header --host --input --issuer --jwks-uri --lock --no-store --port --public-url --stdio --store --token-env --user-header --watch',
            'check': '--input --json --lock --store',
            'tools': '--input --json --lock --store',
            'search': '--embedder --input --json --limit --lock --store',
            'call': '--input --json --lock --store --yes',
            'lock': '--check --input --json --lock',
            'login': '--input --scope',
            'logout': '--input',
        }
    )


def test_command_line_arguments(capsys, monkeypatch):
    monkeypatch.setenv('COLUMNS', '200')
    usages = []
    for command in ('tools', 'call'):
        with pytest.raises(SystemExit):
            main([command, '--help'])
        usages.append(capsys.readouterr().out.splitlines()[0])
    assert usages == snapshot(
        [
            'Usage: pydantic-ai-mcp-gateway tools [OPTIONS] CONFIG [ARGS]',
            'Usage: pydantic-ai-mcp-gateway call [OPTIONS] CONFIG TOOL [ARGS...]',
        ]
    )


@pytest.mark.anyio
async def test_the_gateways_own_tools_when_all_are_exposed():
    """`tests/oauth/test_listed_tools.py` has the schema of `sign_in`."""
    async with Client(package.create_gateway({'empty': FastMCP()}, expose='all', keep_results=True)) as client:
        assert {tool.name: list(tool.input_schema['properties']) for tool in await client.list_tools()} == snapshot(
            {'read_result': ['handle', 'offset', 'find']}
        )


@pytest.mark.anyio
async def test_meta_tool_schemas():
    async with Client(package.create_gateway({'empty': FastMCP('empty')})) as client:
        assert {tool.name: tool.input_schema for tool in await client.list_tools()} == snapshot(
            {
                'discover_tools': {
                    'type': 'object',
                    'properties': {
                        'domain': {'type': 'string', 'description': 'Only the tools of this domain.'},
                        'group': {
                            'type': 'string',
                            'description': 'Only the tools whose own name starts with this word.',
                        },
                        'query': {
                            'type': 'string',
                            'description': 'What you need to do, in a few words, or a tool name.',
                        },
                        'page': {
                            'type': 'integer',
                            'minimum': 1,
                            'description': 'The `next_page` of an earlier answer.',
                        },
                    },
                    'additionalProperties': False,
                },
                'get_tool_schema': {
                    'type': 'object',
                    'properties': {
                        'tool_name': {'type': 'string', 'description': 'A name that `discover_tools` gave.'}
                    },
                    'additionalProperties': False,
                    'required': ['tool_name'],
                },
                'execute_tool': {
                    'type': 'object',
                    'properties': {
                        'tool_name': {'type': 'string', 'description': 'A name that `discover_tools` gave.'},
                        'arguments': {
                            'anyOf': [{'type': 'object', 'additionalProperties': True}, {'type': 'string'}],
                            'description': "The tool's arguments, as an object or as its JSON text.",
                        },
                    },
                    'additionalProperties': False,
                    'required': ['tool_name'],
                },
            }
        )
