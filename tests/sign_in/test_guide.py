import re
import runpy

import httpx

from tests.support.authorization import consent
from tests.support.model import Script, use
from tests.test_manual import BLOCK, ROOT


async def test_the_application_of_the_guide_connects_chats_and_disconnects(modern_crm, tmp_path, monkeypatch):
    monkeypatch.setenv('REDIS_URL', 'redis://127.0.0.1:1')
    monkeypatch.setenv('OAUTH_KEY', 'k' * 32)
    code = '\n'.join(BLOCK.findall((ROOT / 'docs/sign-in.md').read_text()))
    code = re.sub(r'https://\w+\.example\.com/mcp', modern_crm.url, code).replace("'openai:gpt-6.1-sol'", 'model')
    (tmp_path / 'page.py').write_text(code)
    model = Script(*use('crm_list_open_deals'), [], *use('crm_delete_deal', deal='D-7'))
    page = runpy.run_path(str(tmp_path / 'page.py'), {'model': model})
    options = {'base_url': 'https://app.example.com', 'cookies': {'session': 'session-1'}}
    async with httpx.AsyncClient(transport=httpx.ASGITransport(page['app']), **options) as browser:

        async def connect():
            callback = await consent((await browser.post('/connect/crm')).headers['location'], 'ada')
            assert (await browser.get(callback)).json() == 'Connected to crm'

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
