"""A lost session is replaced. A write is sent again only with proof that it did not run."""

import pytest
from starlette.responses import Response

from pydantic_ai_mcp_gateway import GatewayToolset
from tests.support.hosting import answering
from tests.support.model import call, run, search, use, user_header


def losing(host, refusal, *, pings_too):
    """Refuses every call on the session that makes the first one."""
    lost = []

    def refuse(seen):
        lost.append(seen.headers['mcp-session-id'])
        return refusal(seen) if lost[-1] == lost[0] else None

    return answering(host(era='session'), call=refuse, ping=refuse if pings_too else None)


@pytest.mark.parametrize(
    ('refusal', 'pings_too'),
    [
        (lambda seen: seen.error(-32602, 'Gone fishing', 404), False),
        (lambda seen: Response('<h1>Nothing here</h1>', 404), False),
        (lambda seen: seen.error(-32000, 'Whatever', 400), True),
        (lambda seen: Response(status_code=400), True),
    ],
)
async def test_with_proof_a_write_is_sent_on_a_new_session(host, refusal, pings_too):
    upstream = losing(host, refusal, pings_too=pings_too)
    gateway = GatewayToolset({'office': upstream.url}, headers={'X-Api-Key': 'initialized'})
    assert (await run(gateway, *use('office_send_invoice', customer='a'))).answers == ['sent to a']
    assert (len(upstream.requests('initialize')), len(upstream.server.writes)) == (2, 1)


@pytest.mark.parametrize(('status', 'pings_too'), [(200, True), (400, False), (500, True)])
@pytest.mark.parametrize(('tool', 'sent'), [('count', 1), ('whoami', 2)])
async def test_wording_retires_the_session_but_repeats_only_a_read(host, status, pings_too, tool, sent):
    upstream = losing(host, lambda seen: seen.error(-32000, 'Unknown session id', status), pings_too=pings_too)
    gateway = GatewayToolset({'office': upstream.url}, headers={'X-Api-Key': 'session id'})
    outcome = await run(gateway, search(tool, 'repeat'), call(f'office_{tool}'), call('office_repeat', text='fine'))
    assert outcome.answers[1] == 'fine'
    assert (len(upstream.requests('tools/call')) - 1, len(upstream.requests('initialize'))) == (sent, 2)


@pytest.mark.parametrize('status', [429, 503])
async def test_calls_obey_retry_after_and_other_users_go_on(upstream, status):
    limit = Response('Slow down', status, {'Retry-After': '120'})
    answering(upstream, call=lambda seen: limit if seen.headers['x-user'] == 'bo' else None)
    async with GatewayToolset({'office': upstream.url}, headers=user_header) as gateway:
        limited = await run(gateway, search('whoami'), *[call('office_whoami')] * 3, user='bo')
        assert (await run(gateway, *use('office_whoami'))).answers == ['ada']
    assert all('try again in 120 s: Slow down' in answer for answer in limited.answers)
    assert [seen.headers['x-user'] for seen in upstream.requests('tools/call')] == ['bo', 'ada']
