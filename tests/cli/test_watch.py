"""`serve --watch`."""

import asyncio
from pathlib import Path

from tests.support.clients import ask, client, execute, failure_code, serving, write_config
from tests.support.hosting import answering, text
from tests.support.model import eventually, is_running
from tests.support.servers import small_stdio


async def test_a_changed_file_drops_no_call_and_no_unchanged_connection_and_a_broken_one_changes_nothing(
    host, tmp_path
):
    async def after_the_reload(seen):
        await eventually(lambda: reloaded, 120)
        return {'content': [*text('finished')['content'], {'type': 'resource_link', 'name': 'a', 'uri': 'memo://a'}]}

    async def says(start):
        while not (line := await asyncio.to_thread(process.stderr.readline)).startswith(start):
            assert line and 'Starting MCP server' not in line
        return line

    reloaded, slow = [], answering(host(era='session'), call=after_the_reload)
    config = write_config(tmp_path, kept=small_stdio(), dropped=small_stdio('other'), slow=slow.url)
    with serving(config, '--watch') as process:
        async with client(process.url) as connected:
            kept, dropped = await execute(connected, 'kept_pid'), await execute(connected, 'dropped_pid')
            in_flight = asyncio.create_task(execute(connected, 'slow_count'))
            await eventually(lambda: slow.requests('tools/call'))
            write_config(tmp_path, kept=small_stdio(), added=host().url)
            reloaded.append(await says('Reloaded'))
            assert (await in_flight, await execute(connected, 'kept_pid')) == ('finished', kept)
            assert await failure_code(connected, 'dropped_pid') == 'not_found'
            await eventually(lambda: not is_running(dropped))

            for broken in ('{"mcpServers": {', Path(config).read_text().replace('"url": "http', '"url": "oops')):
                Path(config).write_text(broken)
                await says('The last good configuration stays in force.')
                assert await execute(connected, 'added_whoami') == 'nobody'
            assert [it['name'] for it in (await ask(connected, 'discover_tools'))['domains']] == ['kept', 'added']
        async with client(process.url, mode='legacy') as later:
            assert later.instructions.endswith('- kept\n- added')
