"""A mistake gets an error that names its cause and its remedy, and nothing is sent."""

import inspect
import itertools
import traceback
from pathlib import Path

import httpx
import pytest
from fastmcp import Client
from inline_snapshot import snapshot
from pydantic_ai import Agent, UserError
from pydantic_ai.mcp import MCPToolset

from pydantic_ai_mcp_gateway import (
    ConfigurationError,
    CredentialsError,
    GatewaySearch,
    GatewayToolset,
    Limits,
    MCPGateway,
    ToolOverride,
    Upstream,
    create_gateway,
)
from tests.support.model import User, context, run, use
from tests.support.servers import office, small_stdio

URL = 'http://127.0.0.1:1/mcp'


def complaint(build):
    with pytest.raises(ConfigurationError) as raised:
        build()
    assert isinstance(raised.value, UserError)
    return str(raised.value)


def test_bad_upstreams():
    given = [
        {},
        URL,
        {'': URL},
        [URL],
        [MCPToolset(URL, id='a'), MCPToolset(URL, id='a')],
        {'crm': 'htp://crm?key=secret'},
        {'crm': 'http://'},
        {'crm': 'http://crm:port/?key=secret'},
        {'crm': 7},
        {'crm': Path('/no/such.py')},
        {'crm': MCPToolset(URL).prefixed('x')},
        {'crm': Client({'mcpServers': {'a': {'url': URL}, 'b': {'url': URL}}})},
        {'crm': MCPToolset(URL, http_client=httpx.AsyncClient())},
        {'crm': Upstream(URL, env={'A': 'b'})},
        {'crm': Upstream(small_stdio(), headers={'A': 'b'})},
        {'crm': Upstream(office(), auth='token')},
        {'crm': Upstream(small_stdio(), env={'A=B': 'c'})},
        {'crm': Upstream(URL, headers={'Bad Name': 'secret'})},
        {'crm': Upstream(URL, headers={'Mcp-Session-Id': 'x'})},
        {'crm': Upstream(URL, auth=('user', 'secret'))},
        {'crm': Upstream(lambda ctx: None, auth='oauth')},
    ]
    messages = [complaint(lambda upstreams=upstreams: GatewayToolset(upstreams)) for upstreams in given]
    assert 'secret' not in str(messages)
    assert messages == snapshot(
        [
            "There are no upstreams. Give at least one, such as `{'docs': url}`.",
            "`upstreams` must be a mapping such as `{'docs': url}`, or a function that returns one, not str. To read a configuration file, use `GatewayToolset.from_config` or `load_config`.",
            "An upstream is named ''. Give it a name that is a non-empty string.",
            'The list of upstreams holds something without an `id`. Give it one, or pass a mapping.',
            "Two upstreams are named 'a'. Give each toolset its own `id`.",
            "The source of upstream 'crm' (str) names no MCP server. Give a URL that starts with `http://` or `https://`, the `Path` of a script, a `StdioTransport`, a `FastMCP` or an `MCPToolset`.",
            "The URL of upstream 'crm' is not valid. Write it as `https://host[:port]/path`.",
            "The URL of upstream 'crm' is not valid. Write it as `https://host[:port]/path`.",
            "The source of upstream 'crm' (int) names no MCP server. Give a URL that starts with `http://` or `https://`, the `Path` of a script, a `StdioTransport`, a `FastMCP` or an `MCPToolset`.",
            "Upstream 'crm' cannot be used: Script not found: /no/such.py. Check the path.",
            "Upstream 'crm' is a PrefixedToolset. Pass the `MCPToolset` itself, and either use `allow`, `deny` and `approval` on its `Upstream` or wrap the whole gateway.",
            "Upstream 'crm' holds several servers. Make each one an upstream of its own.",
            "The `http_client` of upstream 'crm' must be an `httpx2.AsyncClient`.",
            "`env` cannot reach upstream 'crm', because it is not a stdio server. Remove it; over HTTP, use `headers` or `auth`.",
            "`headers` and `auth` cannot reach upstream 'crm', because its transport is stdio, not HTTP. Leave them out for this upstream; a stdio server takes `env`.",
            "`headers` and `auth` cannot reach upstream 'crm', because its transport is in-process, not HTTP. Leave them out for this upstream; a stdio server takes `env`.",
            "`env` for upstream 'crm' has an empty name, `=` in a name, or a null character. Remove it.",
            "`headers` for upstream 'crm' holds an invalid header name. Use letters, digits and hyphens.",
            "`headers` for upstream 'crm' sets 'Mcp-Session-Id', which belongs to the protocol. Remove it.",
            "`auth` for upstream 'crm' is tuple, so nothing was sent. It must be a bearer token, an `httpx` or `httpx2` auth object, or an `OAuthApp`.",
            "OAuth needs a fixed URL. For upstream 'crm', set it on the `MCPToolset`.",
        ]
    )


def test_bad_options():
    async def hook(ctx, call_tool, name, args): ...

    builds = [
        lambda: Upstream(URL, scope='global'),
        lambda: Upstream(URL, catalog='per-user'),
        lambda: Upstream(URL, timeout=-1),
        lambda: Upstream(URL, description=3),
        lambda: Upstream(URL, deny=[1]),
        lambda: Upstream(URL, always_load=True),
        lambda: Limits(max_pages=1.5),
        lambda: GatewayToolset({'crm': URL}, headers=['A: b']),
        lambda: GatewayToolset({'crm': URL}).with_headers({'A': 1}),
        lambda: GatewayToolset({'crm': URL}, identity='ada'),
        lambda: GatewayToolset({'crm': URL}, tool_error_behavior='ignore'),
        lambda: GatewayToolset({'crm': URL}, max_result_chars=0),
        lambda: GatewayToolset({'crm': URL}, catalog_ttl='1m'),
        lambda: GatewayToolset({'crm': URL}, limits={}),
        lambda: GatewayToolset({'crm': URL}, store=6379),
        lambda: GatewaySearch(0),
        lambda: GatewaySearch(strategy='semantic'),
        lambda: GatewaySearch(embedder=5),
        lambda: GatewaySearch.from_spec(strategy='keywords', embedder='test'),
        lambda: create_gateway({'crm': URL}, forward_headers='X-User'),
        lambda: create_gateway({'crm': URL}, forward_headers=['Mcp-Session-Id']),
        lambda: create_gateway({'crm': MCPToolset(URL, process_tool_call=hook)}),
    ]
    assert list(map(complaint, builds)) == snapshot(
        [
            "`scope` must be one of 'conversation', 'user', 'shared', not 'global'.",
            "`catalog` must be one of 'per_user', 'shared', not 'per-user'.",
            '`timeout` must be a number above 0, not -1.',
            '`description` must be a string, not int.',
            "`deny` must be a list of globs or a function, such as `['get_*']`, not [1].",
            "`always_load` must be a list of globs, such as `['get_*']`, not True.",
            '`max_pages` must be a whole number above 0, not 1.5.',
            '`headers` for the gateway is list, so nothing was sent. It must be a mapping of strings; `{}` for none.',
            "`headers` for the gateway gives 'A' a value of type int, so nothing was sent. Names and values must be strings.",
            '`identity` must be a function of the context, not str.',
            "`tool_error_behavior` must be 'retry', 'error' or 'failed', not 'ignore'.",
            '`max_result_chars` must be a whole number above 0, not 0.',
            "`catalog_ttl` must be a number of 0 or more, not '1m'.",
            '`limits` must be a `Limits`, not dict.',
            '`store` must be a folder, a `redis://` URL or a py-key-value-aio store, not int.',
            '`max_results` must be a whole number above 0, not 0.',
            "`strategy` must be `None`, 'keywords', 'bm25', 'regex' or a function, not 'semantic'.",
            "`embedder` must be 'local', a model's name or an `Embedder`. Wrap a model: `Embedder(model)`.",
            '`embedder` is part of the default ranking, which `strategy` replaces. Give one.',
            "`forward_headers` must be a list of names. Write `['X-User']`.",
            "'mcp-session-id' belongs to the protocol and cannot be forwarded. Leave it out.",
            "The `process_tool_call` hook of upstream 'crm' needs an agent run, which a served gateway does not have. Use `headers`, `deny` or `approval` on its `Upstream` instead.",
        ]
    )


def test_an_unknown_option_is_named():
    for build in (
        lambda: Upstream(URL, hedaers={}),
        lambda: GatewayToolset({'crm': URL}, hedaers={}),
        lambda: GatewaySearch(hedaers={}),
    ):
        with pytest.raises(TypeError, match='hedaers'):
            build()


def broken(ctx):
    raise KeyError('the-secret')


async def broken_later(ctx):
    broken(ctx)


async def test_a_function_that_fails_stops_the_request(host):
    upstream = host()
    url = upstream.url
    gateways = [
        GatewayToolset({'crm': url}, headers=broken),
        GatewayToolset({'crm': Upstream(url, headers=broken_later), 'other': Upstream(url, headers=broken_later)}),
        GatewayToolset({'crm': MCPToolset(url, headers=broken)}),
        GatewayToolset({'crm': url}, headers=lambda ctx: None),
        GatewayToolset({'crm': url}, headers=lambda ctx: {'X-User': 7}),
        GatewayToolset({'crm': Upstream(url, auth=lambda ctx: None)}),
        GatewayToolset({'crm': Upstream(url, auth=lambda ctx: '')}),
        GatewayToolset({'crm': Upstream(url, auth=lambda ctx: 'oauth')}),
        GatewayToolset({'crm': url}, identity=lambda ctx: None),
        GatewayToolset({'crm': broken}),
        GatewayToolset({'crm': Upstream(lambda ctx: MCPToolset(office()), auth='token')}),
    ]
    messages = []
    for gateway in gateways:
        with pytest.raises(ConfigurationError) as raised:
            await gateway.call('crm_whoami', deps=User())
        messages.append(str(raised.value).splitlines()[-1])
    assert upstream.seen == []
    assert messages == snapshot(
        [
            "The `headers` function for upstream 'crm' raised KeyError, so nothing was sent. Fix the function; where a user has no such server, give the upstream a source that returns `None`.",
            "The `headers` function for upstream 'crm' raised KeyError, so nothing was sent. Fix the function; where a user has no such server, give the upstream a source that returns `None`.",
            "The `headers` or `auth` function for upstream 'crm' raised KeyError, so nothing was sent. Fix the function; where a user has no such server, give the upstream a source that returns `None`.",
            "`headers` for upstream 'crm' is NoneType, so nothing was sent. It must be a mapping of strings; `{}` for none.",
            "`headers` for upstream 'crm' gives 'X-User' a value of type int, so nothing was sent. Names and values must be strings.",
            "`auth` for upstream 'crm' is NoneType, so nothing was sent. It must be a bearer token, an `httpx` or `httpx2` auth object, or an `OAuthApp`.",
            "`auth` for upstream 'crm' is an empty string, so nothing was sent. It must be a bearer token, an `httpx` or `httpx2` auth object, or an `OAuthApp`.",
            "The `auth` function of upstream 'crm' cannot return 'oauth'. Fix it.",
            "`identity` returned NoneType for upstream 'crm', so nothing was sent. Return a string that names the user.",
            "The `source` function for upstream 'crm' raised KeyError, so nothing was sent. Fix the function; where a user has no such server, give the upstream a source that returns `None`.",
            "`headers` and `auth` cannot reach upstream 'crm', because its transport is in-process, not HTTP. Leave them out for this upstream; a stdio server takes `env`.",
        ]
    )


async def test_a_search_without_a_context_does_not_go_out_without_the_headers(host):
    upstream = host()
    gateway = GatewayToolset({'crm': upstream.url}, headers=lambda ctx: {'X-User': ctx.deps.name})
    with pytest.raises(CredentialsError, match="'crm' needs a run context"):
        await gateway.search('whoami')
    assert upstream.seen == []
    assert await gateway.search('whoami', ctx=context())


async def test_headers_for_one_call_are_not_dropped_on_the_way_to_a_stdio_server():
    async def hook(ctx, call_tool, name, args):
        return await call_tool(name, args, headers={'Authorization': 'x'})

    with pytest.raises(CredentialsError, match="cannot reach upstream 'small', because its transport is stdio"):
        await run(GatewayToolset({'small': small_stdio()}, process_tool_call=hook), *use('small_count'))


@pytest.mark.parametrize('kind', [GatewaySearch, MCPGateway, GatewayToolset])
async def test_forgotten_brackets_are_named(kind):
    agent = Agent(**{'toolsets' if kind is GatewayToolset else 'capabilities': [kind]})
    with pytest.raises(ConfigurationError, match=f'the class `{kind.__name__}`, not an instance') as raised:
        await run(agent, user=User('ada', 'sk-secret'))
    assert 'sk-secret' not in ''.join(traceback.format_exception(raised.value, limit=0))


@pytest.mark.parametrize('kind', [GatewayToolset, GatewaySearch, Upstream, ToolOverride, Limits, create_gateway])
def test_no_error_quotes_a_context(kind):
    ctx, refusals = context(token='sk-secret'), 0
    needed = {'upstreams': {'crm': URL}, 'source': URL}
    names = [name for name in inspect.signature(kind).parameters if name != 'options']
    for name, wrong in itertools.product(names, (ctx, ctx.deps, [ctx], {'a': ctx}, {ctx.deps.name: [ctx]})):
        try:
            kind(**{key: value for key, value in needed.items() if key in names} | {name: wrong})
        except Exception as error:
            refusals += isinstance(error, ConfigurationError)
            assert 'sk-secret' not in str(error), name
    assert refusals >= len(names)


async def test_a_function_with_the_wrong_parameters_is_not_blamed_on_the_deps():
    async def message(**options):
        with pytest.raises(ConfigurationError) as raised:
            await GatewayToolset({'crm': Upstream(office(), **options)}).call('crm_count', user_id='ada')
        return str(raised.value)

    assert [
        await message(deny=lambda tool: False),
        await message(approval=lambda ctx, tool: False),
        await message(deny=lambda ctx, tool: 1 + ''),
        await message(deny=lambda ctx, tool: ctx.deps.is_guest),
    ] == snapshot(
        [
            "The `deny` function for upstream 'crm' has the wrong parameters, so nothing was sent. It must take `(ctx, tool)`.",
            "The `approval` function for upstream 'crm' has the wrong parameters, so nothing was sent. It must take `(ctx, tool, args)`.",
            "The `deny` function for upstream 'crm' raised TypeError, so nothing was sent. Fix the function; where a user has no such server, give the upstream a source that returns `None`.",
            "The `deny` function for upstream 'crm' raised AttributeError, so nothing was sent. Its `ctx.deps` was `None`: pass `deps=`, or fix the function.",
        ]
    )


def test_a_class_as_a_source_is_named():
    assert 'Write `MCPToolset(url)`' in complaint(lambda: GatewayToolset({'crm': MCPToolset}))


@pytest.mark.parametrize('typed', ['localhost:6379', 'redis:/127.0.0.1', ''])
def test_a_mistyped_url_does_not_become_a_folder(typed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert 'takes a folder or a `redis://` URL' in complaint(lambda: GatewayToolset({'crm': URL}, store=typed))
    assert list(tmp_path.iterdir()) == []
