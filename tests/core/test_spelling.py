"""A guard that matches nothing withholds the tools that it nearly matches, and no others."""

import pytest
from fastmcp import Client
from inline_snapshot import snapshot

from pydantic_ai_mcp_gateway import GatewayToolset, NotApprovedError, ToolOverride, Upstream, create_gateway
from tests.support.clients import failure_code
from tests.support.hosting import answering, text, tool
from tests.support.model import run, use

STRING = {'type': 'string'}
WRITES = ['close_ticket', 'close_ticket_group', 'create_repository', 'run_sql']
TOOLS = [
    *(tool(name, org_name=STRING, ticket_id=STRING) for name in WRITES),
    *(tool(name, read_only=True) for name in ('get_user', 'settings')),
]
GUARDS = {
    'deny': lambda name: {'deny': [name]},
    'approval': lambda name: {'approval': [name]},
    'fixed': lambda name: {'tools': {name: ToolOverride(arguments={'org_name': 'acme'})}},
    'fixed by a function': lambda name: {'tools': {name: ToolOverride(arguments=lambda ctx: {'org_name': 'acme'})}},
}


@pytest.fixture
def desk(host):
    return answering(host(), list={'tools': TOOLS}, call=text('done'))


async def withheld(desk, **options):
    offered = await GatewayToolset({'desk': Upstream(desk.url, **options)}).list_tools(deps='ada')
    return sorted({it['name'] for it in TOOLS} - {it.tool for it in offered})


@pytest.mark.parametrize('guard', GUARDS.values(), ids=GUARDS)
async def test_a_slip_withholds_the_tool_that_was_meant(desk, guard):
    slips = ['close_tickets', 'closeTicket', 'CLOSE-TICKET', 'closeticket', 'clsoe_ticket', 'ticket_close']
    for slip in [*slips, 'desk_close_ticket', 'desk.closeTickets', 'mcp__desk__close_ticket', 'close_ticket,pay']:
        assert await withheld(desk, **guard(slip)) == ['close_ticket'], slip
    for slip in ['Close*', 'clos_*', 'close-*', 'desk_close_*', 'close_.*', 'close']:
        assert await withheld(desk, **guard(slip)) == ['close_ticket', 'close_ticket_group'], slip
    assert await withheld(desk, **guard('run_slq')) == ['run_sql']


@pytest.mark.parametrize('guard', GUARDS.values(), ids=GUARDS)
async def test_a_rule_for_a_tool_that_only_others_have_withholds_nothing(desk, guard):
    for name in ['set_user', 'delete_repository', 'reopen_ticket', 'set_*', 'delete_*', '*desk*', 'desks_*', 'pay']:
        assert await withheld(desk, **guard(name)) == [], name


async def test_only_a_guard_that_matches_nothing_withholds(desk):
    assert await withheld(desk, deny=['close_ticket']) == ['close_ticket']
    assert await withheld(desk, always_load='closeTicket', tools={'run_slq': ToolOverride(description='Runs.')}) == []
    both_spellings = GatewayToolset({'desk': Upstream(desk.url, approval=['closeTicket', 'close_ticket'])})
    with pytest.raises(NotApprovedError):
        await both_spellings.call('desk_close_ticket')


async def test_a_lone_word_for_approval_that_is_no_tool_withholds_every_write(desk):
    for approval in ['everything', 'on', 'True', ['Writes']]:
        assert await withheld(desk, approval=approval) == WRITES, approval
    for approval in ['delete_*', 'delete_ticket']:
        assert await withheld(desk, approval=approval) == [], approval


async def test_a_slip_in_a_fixed_arguments_name_withholds_its_tool(desk):
    def fixing(name):
        return {'run_sql': ToolOverride(arguments={name: 'acme'})}

    for slip in ['org', 'org_id', 'OrgName', 'orgname', 'ogr_name', 'orgs_id']:
        assert await withheld(desk, tools=fixing(slip)) == ['run_sql'], slip
    for name in ['org_name', 'request_id']:
        assert await withheld(desk, tools=fixing(name)) == [], name


async def test_neither_front_calls_the_tool_and_the_log_names_it(desk, caplog):
    upstreams = {'desk': Upstream(desk.url, approval=['close_tikcet'])}
    gateway = GatewayToolset(upstreams)
    await run(gateway, *use('desk_close_ticket'))
    assert caplog.messages == snapshot(
        [
            "The `approval` pattern 'close_tikcet' matches no tool of upstream 'desk'. Patterns match the upstream's own names, without its prefix. Until it is corrected, these tools are withheld: 'close_ticket'."
        ]
    )
    assert list(gateway.status()['desk'].left_out) == ['close_ticket']
    async with Client(create_gateway(upstreams)) as connected:
        assert await failure_code(connected, 'desk_close_ticket') == 'not_found'
    assert desk.requests('tools/call') == []


async def test_a_glob_in_tools_fixes_nothing_and_so_withholds_what_it_matches(desk):
    assert await withheld(desk, **GUARDS['fixed']('run_*')) == ['run_sql']
