import re
import runpy

import httpx
import pytest

from pydantic_ai_mcp_gateway import SignInRequiredError
from tests.support.authorization import consent
from tests.support.hosted import JWT_BEARER, TOKEN_EXCHANGE
from tests.support.manual import BLOCK, ROOT
from tests.support.model import Script, use
from tests.support.paused_runs import DELETE, SIGN_IN


def run_guide(server, tmp_path, monkeypatch, model=None):
    """Run the guide's code with this server for each of its upstreams, and give its variables."""
    monkeypatch.setenv('REDIS_URL', 'redis://127.0.0.1:1')
    monkeypatch.setenv('OAUTH_KEY', 'k' * 32)
    monkeypatch.setenv('ACME_SECRET', 's3cret')
    code = '\n'.join(BLOCK.findall((ROOT / 'docs/sign-in.md').read_text()))
    code = re.sub(r'https://\w+\.example\.com/mcp', server.url, code).replace("'openai:gpt-6.1-sol'", 'model')
    (tmp_path / 'page.py').write_text(code.replace('https://id.example.com', server.url.removesuffix('/mcp')))
    return runpy.run_path(str(tmp_path / 'page.py'), {'model': model or Script()})


async def test_each_grant_of_the_guide_gets_a_token(hosted, tmp_path, monkeypatch):
    hosted.clients['acme'] = {'client_secret': 's3cret'}
    page = run_guide(hosted, tmp_path, monkeypatch)
    page['company_tokens']['ada'] = 'id-of-ada'

    async def deals_at(upstream, **user):
        return (await page['company_gateway'].call(f'{upstream}_list_open_deals', **user)).content[0].text

    assert await deals_at('billing') == 'deals of the robot'
    for upstream in ('payroll', 'files'):
        assert await deals_at(upstream, user_id='ada') == 'deals of ada'
        with pytest.raises(SignInRequiredError, match='The company login has ended'):
            await deals_at(upstream, user_id='bo')
    assert [it['grant_type'] for it in hosted.token_requests] == ['client_credentials', JWT_BEARER, TOKEN_EXCHANGE]


async def test_the_application_of_the_guide_connects_chats_and_disconnects(modern_crm, tmp_path, monkeypatch):
    model = Script(*use('crm_list_open_deals'), [], *DELETE, SIGN_IN, DELETE[1])
    page = run_guide(modern_crm, tmp_path, monkeypatch, model)
    options = {'base_url': 'https://app.example.com', 'cookies': {'session': 'session-1'}}
    async with httpx.AsyncClient(transport=httpx.ASGITransport(page['app']), **options) as browser:

        async def connect():
            callback = await consent((await browser.post('/connect/crm')).headers['location'], 'ada')
            assert (await browser.get(callback)).json() == 'Connected to crm'

        declined = await consent((await browser.post('/connect/crm')).headers['location'], 'ada', deny='1')
        assert (await browser.get(declined)).status_code == 400

        await connect()
        await browser.post('/chat', params={'message': 'My deals?'})
        assert len(modern_crm.requests('tools/call')) == 1
        await browser.post('/disconnect/crm')
        assert modern_crm.signed_in == []

        await connect()
        paused = await page['pausing'].run('Delete D-7.', user_id='ada')
        assert list(page['sign_ins'](paused.output).values()) == ['crm']
        await connect()
        await page['resume']('ada', paused.all_messages(), paused.output)
        assert modern_crm.deleted == [('D-7', 'ada')]
