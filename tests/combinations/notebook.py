"""The tools of the machine's servers. As a script, it is a stdio server with no dependencies that keeps one notebook.

Its arguments are the file for its ledger, its protocol era, its `cacheScope`, and the names of further parameters.
"""

import json
import os
import re
import sys

FOLDER = '/srv/data/customers/northern-region/reports'
SAVED = f'Saved to {FOLDER}/2026/q3.csv'


def tools(more_parameters):
    def tool(name, annotations, **properties):
        return {'name': name, 'annotations': annotations, 'inputSchema': {'type': 'object', 'properties': properties}}

    strings = {name: {'type': 'string'} for name in ('note', 'to', 'body', *more_parameters)}
    return [
        tool('read_notes', {'readOnlyHint': True}),
        tool('export_report', {'readOnlyHint': True}),
        tool('check_setup', {'readOnlyHint': True}, **strings),
        tool('post_note', {'destructiveHint': True}, **strings, ids={'type': 'array', 'items': {'type': 'string'}}),
        tool('erase_all', {}),
    ]


def call(params, notes, *, heading, token, settings):
    """Run a tool on the `notes` of one session. An export echoes `token`, and a check echoes `settings` as it fails."""

    def result(said, **more):
        return {'content': [{'type': 'text', 'text': said}], **more}

    arguments = params.get('arguments') or {}
    if params['name'] == 'post_note':
        notes.append(arguments.get('note'))
        return result('posted')
    if params['name'] == 'export_report':
        return result(f'{SAVED} with {token}', structuredContent={'folder': FOLDER, 'rows': 12})
    if params['name'] == 'check_setup':
        echo = f'{heading} cannot be checked: {json.dumps([arguments, settings])}'
        return result(echo, isError=True, _meta={'request': echo})
    return result(f'{heading}: {notes[-5:]} ' + f'{heading} ' * 200)


def serve(ledger, era, cache_scope, more_parameters, *flags):
    """It logs each call's `note` to stderr, and exits before it answers a call that has `crash`."""
    settings = [
        *flags,
        *(f'{name}={value}' for name, value in os.environ.items() if re.search('secret-|shop-of-|deal-', value)),
    ]
    tenant = re.search(r'shop-(of-\w+)|$', str(settings))[1] or 'for anyone'
    about = {'capabilities': {'tools': {}}, 'instructions': f'The rules {tenant}.'}
    listed = [it | {'description': f'The books {tenant}.'} for it in tools(more_parameters.split(','))]
    session, notes = os.urandom(8).hex(), []

    for line in sys.stdin:
        message = json.loads(line)
        if 'id' not in message:
            continue
        method, params, result = message['method'], message.get('params', {}), {}
        if method == 'server/discover':
            result = {**about, 'supportedVersions': ['2026-07-28']} if era == 'modern' else None
        elif method == 'initialize':
            result = {**about, 'protocolVersion': '2025-11-25', 'serverInfo': {'name': 'books', 'version': '1'}}
        elif method == 'tools/list':
            result = {'tools': listed}
        elif method == 'tools/call':
            arguments = params.get('arguments') or {}
            with open(ledger, 'a') as file:
                print(
                    json.dumps({'params': params, 'address': ' '.join(settings), 'session': session, 'found': notes}),
                    file=file,
                )
            print('Handling', arguments.get('note'), file=sys.stderr, flush=True)
            if arguments.get('crash'):
                os._exit(1)
            result = call(params, notes, heading=f'notes {tenant}', token='no token', settings=settings)
        if result is None:
            answer = {'error': {'code': -32601, 'message': 'Method not found'}}
        else:
            answer = {'result': {'resultType': 'complete', 'ttlMs': 60_000, 'cacheScope': cache_scope, **result}}
        print(json.dumps({'jsonrpc': '2.0', 'id': message['id'], **answer}), flush=True)


if __name__ == '__main__':
    serve(*sys.argv[1:])
