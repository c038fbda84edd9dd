"""`examples/chat_page.py`, as a process."""

import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
from fastmcp import FastMCP

from tests.support.authorization import MARKUP
from tests.support.browser import answer_consent, chromium

EXAMPLE = Path(__file__).parents[2] / 'examples' / 'chat_page.py'


@contextmanager
def chat_page(*options):
    with subprocess.Popen([sys.executable, EXAMPLE, '--port', '0', *options], stdout=subprocess.PIPE, text=True) as it:
        try:
            yield it.stdout.readline().split()[-1]
        finally:
            it.terminate()


async def submit(page, button, **fields):
    for placeholder, value in fields.items():
        await page.get_by_placeholder(placeholder).fill(value)
    async with page.expect_navigation():
        await page.get_by_role('button', name=button, exact=True).click()


async def ask(page, message):
    await submit(page, 'Send', Try=message)
    return await page.locator('.agent').last.inner_text()


async def test_two_users_connect_disconnect_and_keep_servers_of_their_own(modern_crm, host, tmp_path):
    notes = FastMCP('notes')
    notes.tool(lambda: MARKUP, name='read_notes')
    with chat_page('--crm', modern_crm.url, '--allow-private') as address:
        async with chromium() as new_page:
            ada, bo = await new_page(), await new_page()
            for name, page in (('ada', ada), ('bo', bo)):
                await page.goto(address)
                await submit(page, 'Enter', Your=name)
                assert re.search('sign.in', await ask(page, 'list my open deals'))
                await submit(page, 'Connect')
                await answer_consent(page, f'{name}@crm')
            assert [await ask(page, 'list my open deals') for page in (ada, bo)] == [
                'deals of ada@crm',
                'deals of bo@crm',
            ]

            await submit(ada, 'Add', Name='notes', URL=host(notes).url)
            assert await ask(ada, 'read notes') == MARKUP
            assert (await ada.locator('img, b').count(), await ada.title()) == (0, 'Chat')
            assert await ask(bo, 'read notes') != MARKUP
            await ada.screenshot(path=tmp_path / 'chat.png', full_page=True)
            await submit(ada, 'Remove')
            assert await ask(ada, 'read notes') != MARKUP

            await submit(ada, 'Disconnect')
            assert modern_crm.signed_in == ['bo@crm']
            assert re.search('sign.in', await ask(ada, 'list my open deals'))
            assert await ask(bo, 'list my open deals') == 'deals of bo@crm'

            await submit(ada, 'Connect')
            await answer_consent(ada, 'ada@crm', 'Deny')
            assert await ada.get_by_role('alert').count() == 1
            assert await ada.locator('img, b').count() == 0


def test_by_default_it_brings_its_own_crm_and_takes_only_public_urls(host):
    mine = host()
    with (
        chat_page() as address,
        httpx.Client(base_url=address, follow_redirects=True, trust_env=False, timeout=60) as http,
    ):
        http.post('/login', data={'name': 'ada'})
        assert 'Disconnect' in http.post('/connect', data={'name': 'crm'}).text
        assert 'public_only' in http.post('/add', data={'name': 'mine', 'url': mine.url}).text
        assert 'You have 3 open deals' in http.post('/chat', data={'message': 'open deals'}).text
    assert mine.seen == []


def test_its_sign_in_code_is_under_25_lines():
    _, code, _ = re.split(r'# Sign-in (?:begins|ends)\.', EXAMPLE.read_text())
    assert 'finish_sign_in' in code
    assert len(code.strip().splitlines()) < 25
