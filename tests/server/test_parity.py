"""The TypeScript SDK's client gets from `server-everything` behind `expose='all'` what it gets directly."""

import base64
import json
import re
import subprocess
from contextlib import ExitStack

import pytest
from mcp import types

from tests.support.clients import COMMAND, serving, write_config
from tests.support.everything import CALLS, everything
from tests.support.programs import NODE_MODULES

TASK_ONLY = 'simulate-research-query'
DEFAULTS = {'isError': False, 'mode': 'form', '_meta': {}, 'ttlMs': 0, 'cacheScope': 'private'}
UNSTEADY = r'\d+:\d\d:\d\d\s?[AP]M|[0-9a-f-]{36}|,\\n  \\"MCP_GATEWAY_SERVED_FILES\\": \\"\w+\\"'
"""The time of day, the session's ID, and the variable by which a gateway knows that it has started itself."""


def tour(node, major, server, prefix=''):
    # The server also asks for the roots on a timer, which must not be what decides when it logs them.
    calls = sorted((it for it in CALLS if it[0] != TASK_ONLY), key=lambda it: it[0] != 'get-roots-list')
    plan = json.dumps({'major': major, 'server': server, 'prefix': prefix, 'calls': calls})
    done = subprocess.run([node, NODE_MODULES.parent / 'tour.mjs', plan], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    text = done.stdout.replace('"name":"s_', '"name":"').replace('gateway://upstreams/s/', '')
    got = json.loads(re.sub(UNSTEADY, '', text), object_hook=without_defaults)
    got['tools'].sort(key=lambda tool: tool['name'])
    # One message has a random level, and the other may come twice.
    got['logs'] = {'simulated' if 'level' in it['data'].lower() else json.dumps(it) for it in got['logs']}
    return got


def without_defaults(value):
    """Less what the gateway spells out, and what protocol 2026-07-28 adds to every result."""
    value.pop(types.SERVER_INFO_META_KEY, None)
    if value.get('mimeType') == 'text/plain' and 'blob' in value:
        value['blob'] = re.sub(UNSTEADY, '', base64.b64decode(value['blob']).decode())
    return {key: item for key, item in value.items() if key not in DEFAULTS or DEFAULTS[key] != item}


@pytest.mark.parametrize('major', [1, 2])
@pytest.mark.parametrize('upstream', ['stdio', 'http'])
@pytest.mark.parametrize('front', ['stdio', 'http'])
def test_the_same_tools_results_questions_and_logs(node, tmp_path, front, upstream, major):
    with ExitStack() as stack:
        source = stack.enter_context(everything(node, upstream))()
        direct = tour(node, major, source if upstream == 'http' else [source.command, *source.args])
        config = write_config(tmp_path, s=source)
        if front == 'http':
            server = stack.enter_context(serving(config, '--expose', 'all')).url
        else:
            server = [*COMMAND, 'serve', config, '--stdio', '--expose', 'all']
        served = tour(node, major, server, 's_')

    if major == 2:  # The gateway speaks the later protocol, which has neither of these fields.
        assert served['version'] == '2026-07-28'
        del direct['questions'][1]['elicitationId']
        for tool in direct['tools']:
            del tool['execution']
    assert served['tools'] == [tool for tool in direct['tools'] if tool['name'] != TASK_ONLY]
    assert {tool['name'] for tool in direct['tools']} == {name for name, _ in CALLS}
    for part in ('results', 'prompts', 'prompt', 'resources', 'read'):
        assert served[part] == direct[part], part
    assert [it for it in served['progress'] if 'total' in it][:1] == direct['progress'][:1] != []

    assert (served['questions'], len(direct['questions'])) == (direct['questions'], 3)

    assert len(direct['logs']) == 2
    if (major, upstream) == (2, 'http'):  # The server logs on a stream of its own, so a message can miss its call.
        assert served['logs'] <= direct['logs']
    else:
        assert served['logs'] == direct['logs']
