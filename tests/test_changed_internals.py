"""When a dependency changes a private name, only the features that need it are lost, and the user is told why."""

import traceback
from dataclasses import replace
from importlib.metadata import version

import mcp.client._message_kind
import mcp.client.oauth._token_state
import mcp.server.connection
import pydantic_ai._agent_graph
import pydantic_ai.mcp
import pytest
from fastmcp import Client
from inline_snapshot import snapshot
from mcp.client.oauth import BearerAuth, UserAuth
from mcp.server.session import ServerSession
from mcp.shared._context_streams import ContextReceiveStream
from pydantic_ai import DeferredToolRequests, FunctionToolset, RunContext
from pydantic_ai.durable_exec import BaseDurabilityCapability
from pydantic_ai.durable_exec._toolset import DurableDynamicToolset
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.tool_manager import ToolManager
from pydantic_ai.toolsets import DynamicToolset
from pydantic_ai.toolsets._capability_owned import CapabilityOwnedToolset

from pydantic_ai_mcp_gateway import (
    ConfigurationError,
    GatewaySearch,
    GatewayToolset,
    MCPGateway,
    Upstream,
    UpstreamError,
    _compat,
    create_gateway,
)
from tests.support.authorization import Protected, oauth_app, sign_in
from tests.support.clients import client, execute
from tests.support.model import agent_with, call, run, search, use
from tests.support.renaming import hide
from tests.support.servers import office

PYDANTIC_AI = 'pydantic-ai-slim'
TOOL, SENT = 'office_send_invoice', 'sent to a'
FIND, SEND = use(TOOL, customer='a')


class Features:
    """Each public method uses one feature in a new gateway, and returns whether that worked."""

    def __init__(self, host, crm, run_durably):
        self._host, self._crm, self._durably = host, crm, run_durably
        self._in_process, self._over_http = office(), host()

    def _count_writes(self):
        return len(self._in_process.writes) + len(self._over_http.server.writes)

    def _gateway(self):
        return GatewayToolset({'office': self._in_process}, id='gateway')

    async def _call(self, source):
        return (await GatewayToolset({'office': source}).call(TOOL, {'customer': 'a'})).content[0].text == SENT

    async def _serve(self, connecting):
        async with connecting as connected:
            return await execute(connected, TOOL, customer='a') == SENT

    async def call(self):
        return await self._call(self._in_process)

    async def http(self):
        return await self._call(self._over_http.url)

    async def bearer_auth(self):
        return await self._call(Upstream(self._over_http.url, auth=BearerAuth('token')))

    async def oauth(self):
        gateway = GatewayToolset({'crm': Upstream(self._crm.url, auth=oauth_app())})
        await sign_in(gateway, 'ada')
        return (await gateway.call('crm_list_open_deals', user_id='ada')).content[0].text == 'deals of ada'

    async def pause(self):
        gateway = GatewayToolset({'crm': Upstream(self._crm.url, auth=oauth_app())}, on_sign_in='pause')
        agent = agent_with(gateway, output_type=[str, DeferredToolRequests])
        outcome = await run(agent, search('crm'), call('crm_sign_in'), user_id='ada')
        return isinstance(outcome.result.output, DeferredToolRequests)

    async def search(self):
        return (await run(self._gateway(), FIND, SEND)).answers == [SENT]

    async def guess(self):
        return (await run(self._gateway(), SEND)).answers == [SENT]

    async def preload(self):
        agent = agent_with(self._gateway(), capabilities=[GatewaySearch(preload=True)])
        outcome = await run(agent, SEND, prompt='Send the invoice.')
        return TOOL in outcome.shown(0) and outcome.answers == [SENT]

    async def factory(self):
        gateway = self._gateway()
        return (await run(agent_with(lambda ctx: gateway), FIND, SEND)).answers == [SENT]

    async def capability(self):
        agent = agent_with(capabilities=[GatewaySearch(), MCPGateway(self._gateway())])
        return (await run(agent, FIND, SEND)).answers == [SENT]

    async def durable_read(self):
        return (await self._durably([self._gateway()], *use('office_repeat', text='a'))).answers == ['a']

    async def durable_write(self):
        return (await self._durably([self._gateway()], FIND, SEND)).answers == [SENT]

    async def served_over_http(self):
        return await self._serve(client(self._host(create_gateway({'office': self._in_process})).url))

    async def served_in_process(self):
        return await self._serve(Client(create_gateway({'office': self._in_process})))


EVERY_FEATURE = [name for name in vars(Features) if not name.startswith('_')]
OVER_HTTP = ['http', 'bearer_auth', 'oauth', 'pause']
DURABLE = ['durable_read', 'durable_write']
AGENT_RUNS = ['pause', 'search', 'guess', 'preload', 'factory', 'capability', *DURABLE]


def forget_checks():
    for value in vars(_compat).values():
        if hasattr(value, 'cache_clear'):
            value.cache_clear()


@pytest.fixture(autouse=True)
def unchecked():
    forget_checks()
    yield
    forget_checks()


@pytest.fixture
def affected(host, durably, caplog, preload_wait):
    """Tries every feature. A feature is 'refused', or works after it has 'warned'. Either must name the package."""

    async def try_all(package):
        states, blame = {}, f'{package} {version(package)} has changed an internal'
        for name in EVERY_FEATURE:
            forget_checks()
            caplog.clear()
            writes, works, error = features._count_writes(), False, ''
            try:
                works = await getattr(features, name)()
            except Exception as exc:
                assert not isinstance(exc, UpstreamError), f'{name} blamed its upstream.'
                error = ''.join(traceback.format_exception(exc))
            if blame in error + caplog.text:
                states[name] = 'warned' if works else 'refused'
            else:
                assert works, f'{name} broke without saying why.\n{error}'
            assert works or features._count_writes() == writes, f'{name} was refused only after its write.'
        return states

    with Protected() as crm:
        features = Features(host, crm, durably)
        yield try_all


def case(package, owner, name, *, refused=(), warned=()):
    expected = dict.fromkeys(refused, 'refused') | dict.fromkeys(warned, 'warned')
    return pytest.param(package, owner, name, expected, id=name)


@pytest.mark.parametrize(
    ('package', 'owner', 'name', 'expected'),
    [
        case('fastmcp', Client, '_session_kwargs', refused=EVERY_FEATURE),
        case('fastmcp', Client, '_disconnect_timeout', warned=OVER_HTTP),
        case('mcp', mcp.client._message_kind, 'MESSAGE_KIND_EXTENSION', refused=OVER_HTTP),
        case('mcp', ContextReceiveStream, 'last_context', refused=OVER_HTTP),
        case('mcp', UserAuth, '_handler', refused=['oauth', 'pause']),
        case('mcp', mcp.client.oauth._token_state, 'TokenState', refused=['oauth', 'pause']),
        case('mcp', BearerAuth, '_token', refused=['bearer_auth']),
        case('mcp', ServerSession, '_connection', refused=['served_in_process']),
        case(PYDANTIC_AI, MCPToolset, '_kept_tools', refused=EVERY_FEATURE),
        case(PYDANTIC_AI, pydantic_ai.mcp, '_map_mcp_call_tool_result', refused=AGENT_RUNS),
        case(PYDANTIC_AI, BaseDurabilityCapability, 'get_durable_operation_backend', refused=['durable_write']),
        case(PYDANTIC_AI, DynamicToolset, '_toolset', warned=['factory']),
        case(PYDANTIC_AI, CapabilityOwnedToolset, 'capability', warned=['capability']),
        case(PYDANTIC_AI, RunContext, '_emit_event', warned=['preload']),
        case(PYDANTIC_AI, ToolManager, 'tools', refused=['guess']),
    ],
)
async def test_a_missing_name_costs_only_its_features(affected, monkeypatch, package, owner, name, expected):
    hide(monkeypatch, owner, name)
    assert await affected(package) == expected


async def test_a_name_that_has_changed_its_meaning_is_refused_too(monkeypatch):
    monkeypatch.setattr(mcp.client._message_kind, 'MESSAGE_KIND_EXTENSION', 'mcp.kind')
    with pytest.raises(ConfigurationError) as raised:
        GatewayToolset({'crm': 'http://127.0.0.1:1/mcp'})
    assert str(raised.value).replace(version('mcp'), 'X') == snapshot(
        'mcp X has changed an internal that pydantic-ai-mcp-gateway needs for upstreams over HTTP. Upgrade pydantic-ai-mcp-gateway, or install an earlier mcp.'
    )


async def test_oauth_that_a_function_returns_is_refused_before_anything_is_sent(host, monkeypatch):
    hide(monkeypatch, UserAuth, '_load')
    upstream, app = host(), oauth_app()
    gateway = GatewayToolset({'office': Upstream(upstream.url, auth=lambda ctx: app)})
    with pytest.raises(ConfigurationError, match='needs for OAuth'):
        await gateway.call(TOOL, {'customer': 'a'}, user_id='ada')
    assert upstream.seen == []


async def test_an_engine_wrapper_that_is_not_recognised_costs_only_small_steps(affected, monkeypatch):
    def visit_and_replace(self, visitor):
        visitor(FunctionToolset())
        return self

    monkeypatch.setattr(DurableDynamicToolset, 'visit_and_replace', visit_and_replace)
    assert await affected(PYDANTIC_AI) == dict.fromkeys(DURABLE, 'warned')


@pytest.mark.parametrize('copy', [list, tuple])
@pytest.mark.parametrize(
    ('owner', 'builder'),
    [(ToolManager, '_build_tool_context'), (pydantic_ai._agent_graph, 'build_run_context')],
    ids=['for each call', 'for each step'],
)
async def test_with_a_copy_of_the_history_a_pause_warns_that_it_is_not_recorded(
    affected, monkeypatch, owner, builder, copy
):
    build = getattr(owner, builder)

    def with_a_copy(*args, **options):
        ctx = build(*args, **options)
        return replace(ctx, messages=copy(ctx.messages))

    monkeypatch.setattr(owner, builder, with_a_copy)
    assert await affected(PYDANTIC_AI) == {'pause': 'warned'}
