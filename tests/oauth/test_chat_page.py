"""`examples/chat_page.py` and its guide. Most tests share two worker processes, and each has users of its own."""

import asyncio
import json
import re
import secrets
import textwrap
import threading
from contextlib import AsyncExitStack, ExitStack
from types import SimpleNamespace

import httpx
import pytest
from fastmcp import Context, FastMCP
from fastmcp.apps import UI_EXTENSION_ID, AppConfig, ResourceCSP
from fastmcp.server.dependencies import get_access_token
from playwright.async_api import expect
from redis import Redis

from tests.support import chat_site
from tests.support.authorization import MARKUP, Protected, consent
from tests.support.browser import answer_consent, chromium
from tests.support.chat_clients import CLIENTS, open_chat
from tests.support.manual import ROOT, blocks, manual
from tests.support.servers import READ_ONLY

EXAMPLES = chat_site.EXAMPLE.parent
PATIENTLY = {'timeout': 60_000}


@pytest.fixture(scope='module')
def site():
    """Two workers behind a load balancer. They share a Redis, and use a CRM that has accounts and the demo's App."""
    with ExitStack() as stack:
        crm = stack.enter_context(Protected())
        demand_scope, crm.intercept = crm.intercept, None
        crm.server.resource('ui://crm/board', name='board')(lambda: (EXAMPLES / 'chat' / 'board.html').read_text())

        @crm.server.tool(annotations=READ_ONLY, app=AppConfig(resource_uri='ui://crm/board'))
        def show_board(ctx: Context) -> dict[str, str]:
            """Show the sales board."""
            assert ctx.client_supports_extension(UI_EXTENSION_ID)
            account = get_access_token().subject
            return {deal: f'of {account}' for deal in ('D-7', 'D-8') if (deal, account) not in crm.deleted}

        redis = stack.enter_context(chat_site.redis()).wait_for('Ready to accept')
        balancer = chat_site.Balancer().start()
        stack.callback(balancer.stop)
        settings = {
            'PUBLIC_URL': balancer.address,
            'CRM_URL': crm.url,
            'REDIS_URL': f'redis://127.0.0.1:{redis.port}/0',
            'OAUTH_KEY': secrets.token_hex(32),
            'ALLOW_PRIVATE': '1',
        }
        workers = [stack.enter_context(chat_site.worker(**settings)) for _ in range(2)]
        balancer.workers = [it.ready() for it in workers]
        yield SimpleNamespace(crm=crm, demand_scope=demand_scope, balancer=balancer, settings=settings)
        for it in workers:
            assert not re.search('Traceback|Warning', it.log.read_text()), it.log.read_text()


@pytest.fixture
def crm(site):
    site.crm.intercept = None
    site.crm.deleted.clear()
    site.crm.seen.clear()
    return site.crm


@pytest.fixture
def served(site):
    """By kind of request, the process that has served each one in this test."""
    site.balancer.served.clear()
    return site.balancer.served


@pytest.fixture(params=CLIENTS)
def protocol(request):
    return request.param


def new_name(name):
    return f'{name}-{secrets.token_hex(4)}'


def calls(upstream, tool):
    return sum(seen.params['name'] == tool for seen in upstream.requests('tools/call'))


class Visitor:
    """A user of the page, in a browser profile of their own. Their account at the CRM has their name."""

    def __init__(self, page, name):
        self.page, self.name = page, name
        self.question = page.locator('.question')
        self.app = page.frame_locator('iframe').frame_locator('iframe')

    def button(self, label):
        return self.page.get_by_role('button', name=label, exact=True)

    async def say(self, message):
        await self.page.get_by_placeholder('Try').fill(message)
        await self.button('Send').click()

    async def reply(self):
        """Wait for the turn to end, and return its last line."""
        await expect(self.button('Send')).to_be_enabled(**PATIENTLY)
        return await self.page.locator('#log p').last.inner_text()

    async def ask(self, message):
        await self.say(message)
        return await self.reply()

    async def asked(self):
        """The title and the arguments of the question that the page shows."""
        title, arguments = [await self.question.locator(tag).inner_text() for tag in ('strong', 'pre')]
        return title, json.loads(arguments or 'null')

    async def open_tab(self, label):
        async with self.page.context.expect_page() as opened:
            await self.button(label).click()
        return await opened.value

    async def sign_in(self, label='Connect'):
        tab = await self.open_tab(label)
        await tab.get_by_label('Account').fill(self.name)
        async with tab.expect_event('close'):
            await tab.get_by_label('Account').evaluate('input => input.form.submit()')
        await self.button('Disconnect').wait_for()

    async def add(self, name, url):
        await self.page.get_by_placeholder('Name', exact=True).fill(name)
        await self.page.get_by_placeholder('URL').fill(url)
        await self.button('Add').click()


@pytest.fixture
async def visit():
    async with chromium() as new_page:

        async def log_in(address, name, protocol='vercel'):
            visitor = Visitor(await new_page(), new_name(name))
            await visitor.page.goto(address)
            await visitor.page.get_by_placeholder('Your name').fill(visitor.name)
            await visitor.button('Enter').click()
            await visitor.page.get_by_label('Protocol').select_option(protocol)
            return visitor

        yield log_in


@pytest.fixture
async def ada(site, visit, protocol):
    return await visit(site.balancer.address, 'ada', protocol)


# In Chromium


async def test_a_sign_in_ends_on_another_worker_and_the_conversation_goes_on(ada, crm, served, protocol):
    await ada.say('list my open deals')
    assert await ada.asked() == ('Sign in to crm to go on.', None)
    await ada.button('Not now').click()
    assert 'denied' in await ada.reply()

    await ada.say('list my open deals')
    await ada.sign_in('Sign in')
    assert await ada.reply() == f'deals of {ada.name}'
    assert calls(crm, 'list_open_deals') == 1
    started, finished = served['sign-in']
    *_, paused, resumed = served[f'/chat/{protocol}']
    assert started != finished
    assert paused != resumed


async def test_a_denied_write_never_runs_and_an_approved_one_runs_once(ada, crm, served, protocol):
    await ada.sign_in()
    await ada.say('delete deal D-7')
    assert await ada.asked() == ('Run crm_delete_deal?', {'deal': 'D-7'})
    await ada.button('Deny').click()
    assert 'denied' in await ada.reply()

    await ada.say('delete deal D-8')
    assert await ada.asked() == ('Run crm_delete_deal?', {'deal': 'D-8'})
    assert calls(crm, 'delete_deal') == 0
    await ada.button('Approve').dblclick()
    assert await ada.reply() == 'deleted D-8'
    assert crm.deleted == [('D-8', ada.name)]
    _, _, paused, resumed = served[f'/chat/{protocol}']
    assert paused != resumed


async def test_the_reply_is_shown_while_the_run_goes_on(ada, crm):
    may_answer = threading.Event()

    async def hold_calls(seen):
        if seen.method == 'tools/call':
            await asyncio.to_thread(may_answer.wait)

    await ada.sign_in()
    crm.intercept = hold_calls
    try:
        await ada.say('list my open deals')
        await ada.page.get_by_text('crm_list_open_deals').wait_for()
        assert await ada.button('Send').is_disabled()
    finally:
        may_answer.set()
    assert await ada.reply() == f'deals of {ada.name}'
    assert await ada.page.locator('.agent').evaluate('reply => reply.childNodes.length') > 3  # It came word by word.


async def test_two_users_have_their_own_accounts_apps_and_servers(ada, site, visit, crm, served, protocol, host):
    bo = await visit(site.balancer.address, 'bo', protocol)
    await ada.sign_in()
    await bo.say('show the sales board')
    await bo.sign_in('Sign in')
    await ada.say('show the sales board')
    for user in (ada, bo):
        await expect(user.app.get_by_role('cell', name=f'of {user.name}')).to_have_count(2, **PATIENTLY)
        await user.reply()

    await bo.app.get_by_role('button').first.click()
    assert await bo.asked() == ('Let the crm app run delete_deal?', {'deal': 'D-7'})
    await bo.button('Deny').click()
    await bo.app.get_by_text('The user denied the call.').wait_for()
    assert calls(crm, 'delete_deal') == 0
    await bo.app.get_by_role('button').last.click()
    await bo.button('Approve').click()
    await expect(bo.app.get_by_role('row')).to_have_count(1, **PATIENTLY)
    assert crm.deleted == [('D-8', bo.name)]
    *_, asked, approved, _ = served['/app']
    assert asked != approved

    notes = FastMCP('notes')
    notes.tool(lambda: MARKUP, name='read_notes', annotations=READ_ONLY)
    await ada.add('notes', host(notes).url)
    await ada.button('Remove').wait_for()
    assert await ada.ask('read notes') == MARKUP
    assert await bo.ask('read notes') != MARKUP
    await ada.button('Remove').click()
    await ada.button('Remove').wait_for(state='detached')
    assert await ada.ask('read notes') != MARKUP

    await ada.button('Disconnect').click()
    await ada.button('Connect').wait_for()
    assert (ada.name in crm.signed_in, bo.name in crm.signed_in) == (False, True)
    await ada.say('list my open deals')
    assert await ada.asked() == ('Sign in to crm to go on.', None)
    assert await bo.ask('list my open deals') == f'deals of {bo.name}'


async def test_what_users_and_servers_write_stays_text(site, visit, host):
    eve = await visit(site.balancer.address, MARKUP)
    tab = await eve.open_tab('Connect')
    await answer_consent(tab, 'eve', 'Deny')
    assert 'access_denied' in await tab.locator('body').inner_text()
    assert await tab.evaluate('document.contentType') == 'text/plain'

    await eve.sign_in()
    await eve.add(MARKUP, host(FastMCP('empty')).url)
    await eve.button('Remove').wait_for()
    await eve.ask(MARKUP)
    assert await eve.page.get_by_text(MARKUP).count() >= 3
    assert (await eve.page.locator('img, b').count(), await eve.page.title()) == (0, 'Chat')


CURIOUS_APP = """<!doctype html><p>Loaded</p><script>
const heard = [];
addEventListener('message', ({ data }) => heard.push(data));
const send = (message, to = parent) => to.postMessage({ jsonrpc: '2.0', ...message }, '*');
const request = (message) => new Promise((resolve) => {
  const id = Math.random();
  addEventListener('message', ({ data }) => data.id === id && resolve(data));
  send({ id, ...message });
});
const blocked = (action) => { try { action(); return false } catch { return true } };
const reaches = (url) => fetch(url, { method: 'POST', mode: 'no-cors', credentials: 'include' }).then(() => true, () => false);
</script>"""


async def test_an_app_reaches_only_its_own_server_and_approves_nothing(site, visit, crm, host):
    declared, undeclared = host(), host()
    origin, other_origin = (it.url.removesuffix('/mcp') for it in (declared, undeclared))
    csp = ResourceCSP(connect_domains=[origin, site.balancer.address, f'{origin}; frame-src {other_origin}', '*'])
    server, written = FastMCP('notes'), []
    server.resource('ui://notes/page', name='page', app=AppConfig(csp=csp))(lambda: CURIOUS_APP)
    server.tool(lambda: 'open', name='open_notes', annotations=READ_ONLY, app=AppConfig(resource_uri='ui://notes/page'))
    server.tool(lambda words: written.append(words), name='scribble')

    ada = await visit(site.balancer.address, 'ada')
    await ada.sign_in()
    await ada.add('notes', host(server).url)
    await ada.button('Remove').wait_for()
    await ada.ask('open_notes')
    await ada.app.get_by_text('Loaded').wait_for()
    [proxy] = ada.page.main_frame.child_frames
    [app] = proxy.child_frames

    def request(method, **message):
        return app.evaluate('message => request(message)', {'method': method, **message})

    assert (await request('ui/initialize'))['result']['protocolVersion'] == '2026-01-26'
    await app.evaluate("send({ method: 'ui/notifications/initialized' })")
    assert (await request('ui/open-link'))['error']['code'] == -32601
    assert await app.evaluate('heard.flatMap((it) => it.method ?? [])') == [
        'ui/notifications/tool-input',
        'ui/notifications/tool-result',
    ]

    for reach in ('top.document.title', 'parent.document.title', 'document.cookie', 'localStorage.length'):
        assert await app.evaluate(f'blocked(() => {reach})'), reach
    urls = declared.url, undeclared.url, f'{site.balancer.address}/remove?by=app'
    assert [await app.evaluate('url => reaches(url)', url) for url in urls] == [True, False, True]
    [posted] = [it for it in site.balancer.seen if it.url == urls[-1]]
    assert 'cookie' not in posted.headers  # An App may declare the chat's own origin, and is a stranger there.

    for name in ('list_open_deals', 'crm_list_open_deals'):
        refusal = await request('tools/call', server='crm', params={'name': name, 'server': 'crm'})
        assert 'not available to apps' in refusal['error']['message']
    assert 'error' in await request('resources/read', server='crm', params={'uri': 'ui://crm/board'})
    assert crm.requests('tools/call') == crm.requests('resources/read') == []

    write = {'name': 'scribble', 'arguments': {'words': MARKUP}, 'approved': True}
    await app.evaluate("params => send({ id: 1, method: 'tools/call', params }, top)", write)  # Past the proxy.
    waiting = asyncio.create_task(request('tools/call', approved=True, params=write))
    assert await ada.asked() == ('Let the notes app run scribble?', {'words': MARKUP})
    assert 'Another call is waiting' in (await request('tools/call', params=write))['error']['message']
    await ada.button('Deny').click()
    assert ('denied' in (await waiting)['error']['message'], written) == (True, [])

    await proxy.evaluate("void (refusal = new Promise((heard) => addEventListener('securitypolicyviolation', heard)))")
    await app.evaluate('url => void setTimeout(() => (location = url))', undeclared.url)
    assert await proxy.evaluate('refusal.then((event) => event.violatedDirective)') == 'frame-src'
    assert undeclared.seen == []


async def test_by_default_it_needs_no_redis_brings_a_crm_and_takes_only_public_urls(visit, host, tmp_path):
    mine = host()
    with chat_site.demo() as demo:
        ada = await visit(demo.ready().address, 'ada')
        await ada.say('list my open deals')
        await ada.button('Sign in').click()
        assert await ada.reply() == 'Your open deals: D-7, D-8, D-9'
        await ada.say('delete deal D-7')
        await ada.button('Approve').click()
        assert await ada.reply() == 'Deleted D-7'
        await ada.ask('show the board')
        await expect(ada.app.get_by_role('row')).to_have_count(2, **PATIENTLY)
        await ada.page.screenshot(path=tmp_path / 'chat.png')

        await ada.add('mine', mine.url)
        await ada.page.get_by_text('public_only').wait_for()
        await ada.add('mine', str(chat_site.EXAMPLE))
        await ada.page.get_by_text('Give a URL').wait_for()
        assert 'code=' not in demo.log.read_text()
    assert mine.seen == []


# Without a browser


class Client:
    """A user who sends the page's requests by hand."""

    def __init__(self, http, name):
        self.http, self.name = http, name

    async def start_sign_in(self, address=''):
        """Return the callback's URL, which ends it."""
        started = await self.http.post(f'{address}/connect', data={'name': 'crm'})
        return await consent(started.headers['location'], self.name)

    async def sign_in(self):
        assert (await self.http.get(await self.start_sign_in())).status_code == 303

    async def pause(self, protocol, deal, address=''):
        """Ask to delete a deal, in a chat of that name. Return the body of a request that approves the call."""
        text = f'delete deal {deal}'
        if protocol == 'vercel':
            body = {'id': deal, 'trigger': 'submit-message'}
            message = {'id': 'm1', 'role': 'user', 'parts': [{'type': 'text', 'text': text}]}
        else:
            body, message = {'threadId': deal, 'runId': 'r'}, {'id': 'm1', 'role': 'user', 'content': text}
        response = await self.http.post(f'{address}/chat/{protocol}', json=body | {'messages': [message]})
        events = [json.loads(it) for it in re.findall(r'^data: (\{.*)', response.text, re.MULTILINE)]

        if protocol == 'ag-ui':
            [interrupt] = events[-1]['outcome']['interrupts']
            answer = {'interruptId': interrupt['id'], 'status': 'resolved', 'payload': {'approved': True}}
            return body | {'messages': [], 'resume': [answer]}
        [asked] = [it for it in events if it['type'] == 'tool-approval-request']
        answer = {
            'type': 'tool-crm_delete_deal',
            'toolCallId': asked['toolCallId'],
            'state': 'approval-responded',
            'input': {'deal': 'a forged one'},
            'approval': {'id': asked['approvalId'], 'approved': True},
        }
        return body | {'messages': [{'id': 'm2', 'role': 'assistant', 'parts': [answer]}]}


@pytest.fixture
async def log_in(site):
    async with AsyncExitStack() as stack:

        async def start(name, address=site.balancer.address):
            http = httpx.AsyncClient(base_url=address, trust_env=False, verify=False, timeout=60)
            client = Client(await stack.enter_async_context(http), new_name(name))
            await http.post('/login', data={'name': client.name})
            return client

        yield start


@pytest.mark.parametrize('client', [*CLIENTS, 'vercel-last-message'])
async def test_the_vendors_clients_sign_in_approve_deny_and_get_the_app(site, log_in, crm, served, node, client):
    protocol = client.removesuffix('-last-message')
    ada, delete = await log_in('ada'), 'crm_delete_deal'
    cookie = f'session={ada.http.cookies["session"]}'
    async with open_chat(node, client, f'{site.balancer.address}/chat/{protocol}', cookie) as chat:
        assert (await chat.say('show the sales board'), chat.sign_ins) == (['crm_sign_in'], ['crm'])
        await ada.sign_in()
        assert await chat.approve() == []
        [app] = chat.apps
        assert (app['serverId'], app['resourceUri']) == ('crm', 'ui://crm/board')
        assert app['result']['structuredContent']['D-7'] == f'of {ada.name}'

        assert await chat.say('delete deal D-7') == [delete]
        assert chat.waiting[0]['metadata'] == {'tool': delete, 'arguments': {'deal': 'D-7'}}
        assert (await chat.deny(), calls(crm, 'delete_deal')) == ([], 0)

        # An approved call may need a sign-in that grants a missing scope.
        crm.intercept = site.demand_scope
        assert (await chat.say('delete deal D-8'), chat.sign_ins) == ([delete], [None])
        assert (await chat.approve(), chat.sign_ins, crm.deleted) == (['crm_sign_in'], ['crm'], [])
        await ada.sign_in()
        assert await chat.approve() == [delete]  # The new sign-in may be to another account.
        assert (await chat.approve(), crm.deleted) == ([], [('D-8', ada.name)])
        assert await chat.say('list my open deals') == []
        assert chat.results('crm_list_open_deals') == [f'deals of {ada.name}']
    first, second = served[f'/chat/{protocol}'][:2]
    assert first != second
    assert served[f'/chat/{protocol}'] == [first, second] * 4 + [first]


async def test_an_approval_counts_once_and_only_from_its_own_user(log_in, crm, protocol):
    ada, bo, path = await log_in('ada'), await log_in('bo'), f'/chat/{protocol}'
    await ada.sign_in()
    await bo.sign_in()
    approval = await ada.pause(protocol, 'D-7')
    assert (await bo.http.post(path, json=approval | {'user_id': ada.name})).status_code == 409

    responses = await asyncio.gather(*(ada.http.post(path, json=approval) for _ in range(6)))
    assert sorted(it.status_code for it in responses) == [200, 409, 409, 409, 409, 409]
    assert (await ada.http.post(path, json=approval)).status_code == 409
    assert crm.deleted == [('D-7', ada.name)]


async def test_a_chat_goes_on_after_its_browser_has_left_during_a_write(log_in, crm):
    ada, has_arrived, may_answer = await log_in('ada'), threading.Event(), threading.Event()

    async def hold_calls(seen):
        if seen.method == 'tools/call':
            has_arrived.set()
            await asyncio.to_thread(may_answer.wait)
            return seen.answer({'content': []})  # The tool itself could run during the next test.

    await ada.sign_in()
    approval = await ada.pause('ag-ui', 'D-7')
    crm.intercept = hold_calls
    try:
        async with ada.http.stream('POST', '/chat/ag-ui', json=approval):
            assert await asyncio.to_thread(has_arrived.wait, 60)
        assert (await ada.http.post('/chat/ag-ui', json=approval)).status_code == 409
        message = {'id': 'm2', 'role': 'user', 'content': 'delete deal D-8'}
        response = await ada.http.post('/chat/ag-ui', json={'threadId': 'D-7', 'runId': 'r', 'messages': [message]})
        assert '"metadata":{"tool":"crm_delete_deal","arguments":{"deal":"D-8"}}' in response.text
        assert calls(crm, 'delete_deal') == 1
    finally:
        crm.intercept = None
        may_answer.set()


async def test_approvals_and_sign_ins_outlive_the_worker_that_began_them(site, log_in, crm):
    ada, bo = await log_in('ada'), await log_in('bo')
    await ada.sign_in()
    with chat_site.worker(**site.settings) as doomed:
        address = doomed.ready().address
        approvals = {it: await ada.pause(it, deal, address) for it, deal in zip(CLIENTS, ('D-7', 'D-8'), strict=True)}
        callback = await bo.start_sign_in(address)
    assert doomed.process.returncode is not None

    for protocol, approval in approvals.items():
        await ada.http.post(f'/chat/{protocol}', json=approval)
    assert crm.deleted == [('D-7', ada.name), ('D-8', ada.name)]
    assert (await ada.http.get(callback)).status_code == 400
    assert (await bo.http.get(callback)).status_code == 303
    assert (await bo.http.get('/me')).json()['signedIn'] == {'crm': True}


async def test_a_worker_uses_the_tool_list_that_another_has_stored_and_no_token_is_readable(site, log_in, crm):
    ada = await log_in('ada')
    await ada.sign_in()
    await ada.pause('vercel', 'D-7')
    listings = len(crm.requests('tools/list'))
    await ada.pause('vercel', 'D-8')
    assert len(crm.requests('tools/list')) == listings > 0

    with Redis.from_url(site.settings['REDIS_URL']) as redis:
        stored = b' '.join(it or b'' for it in redis.mget(redis.keys()))
    assert [secret for secret in crm.secrets if secret.encode() in stored] == []


async def test_it_refuses_strangers_and_bad_requests(log_in):
    ada = await log_in('ada')
    for path in ('/chat/vercel', '/chat/ag-ui', '/app'):
        assert (await ada.http.post(path, json={'messages': 1})).status_code == 422
    assert (await ada.http.post('/connect', data={'name': 'nothing'})).status_code == 400
    assert (await ada.http.post('/add', data={'name': 'crm', 'url': 'https://127.0.0.1:1'})).status_code == 400
    for params in ({}, {'name': 'list_open_deals', 'arguments': 1}, {'name': 'list_open_deals'}):
        response = await ada.http.post('/app', json={'server': 'crm', 'method': 'tools/call', 'params': params})
        assert list(response.json()) == ['error']

    ada.http.cookies.clear()
    for headers in ({}, {'Cookie': f'session={ada.name}'}):
        for path in ('/chat/vercel', '/chat/ag-ui', '/app', '/connect', '/disconnect', '/add', '/remove'):
            assert (await ada.http.post(path, json={}, headers=headers)).status_code == 401


async def test_the_command_starts_several_workers(site, log_in):
    shared = {name: site.settings[name] for name in ('REDIS_URL', 'OAUTH_KEY')}
    with chat_site.demo('--workers', '2', **shared) as demo:
        ada = await log_in('ada', demo.wait_for('Application startup complete', times=2).ready().address)
        await ada.http.post('/connect', data={'name': 'crm'}, follow_redirects=True)
        response = await ada.http.post('/chat/vercel', json=await ada.pause('vercel', 'D-7'))
        assert 'Deleted D-7' in response.text


def test_each_python_block_of_the_guide_is_an_excerpt_of_the_example():
    excerpts, program = [block.text for block in blocks(manual('chat.md'), 'python')], chat_site.EXAMPLE.read_text()
    assert excerpts
    for excerpt in excerpts:
        assert f'\n{excerpt}' in program or textwrap.indent(excerpt, '    ') in program, excerpt


def test_the_guides_transport_is_the_one_that_vercels_client_is_tested_with():
    [block] = blocks(manual('chat.md'), 'js')
    function = re.search(r'prepareSendMessagesRequest: (.*),', block.text)[1]
    assert function in (ROOT / 'tests/node/chat.mjs').read_text()
