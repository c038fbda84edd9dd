"""Reads how to reach a server: its transport, and the headers, credentials or environment that go with it."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import urlsplit

from fastmcp.client.transports import SSETransport, StreamableHttpTransport

from ..caller import HEADER_NAME
from ..oauth.settings import OAuthSettings
from .ancestry import ListedTransport
from .files import read_env_file
from .keys import ADDRESSES, SIGN_IN, fold
from .oauth_keys import read_oauth
from .section import Section
from .variables import Variables, environment_variable

_TYPES = {
    'stdio': 'stdio',
    'local': 'stdio',
    'http': 'http',
    'streamablehttp': 'http',
    'sse': 'sse',
    'remote': 'remote',
}
_HTTP_KEYS = (
    *('headers', 'http_headers', 'env_http_headers', 'bearer_token', 'bearer_token_env_var'),
    *('auth', 'oauth', 'scopes', 'oauthScopes', 'oauth_resource'),
)
_STDIO_KEYS = ('args', 'cwd', 'env', 'environment', 'envFile', 'env_vars')
_ENV_NAME = re.compile(r'[^=\0]+')


def with_transport_unpacked(entry: Section) -> Section:
    """Where `transport` is an object, the entry with that object's keys among its own, and its `type` in its place."""
    if not isinstance(entry.values.get('transport'), Mapping):
        return entry
    nested = entry.child('transport')
    values = {**entry.values, 'transport': nested.text('type')}
    for key, value in nested.values.items():
        if key != 'type' and value is not None:
            if key in ('disabled', 'enabled'):
                raise nested.error(key, 'belongs beside `transport`, not in it. Move it.')
            if key in entry and entry.values[key] != value:
                raise nested.error(key, f'and `{key}` are both set. Keep one.')
            values[key] = value
    return Section(values, entry.place)


def read_transport(entry: Section, variables: Variables, default_cwd: str | None) -> dict[str, Any]:
    """The `source` of an `Upstream`, with its `env`, or its `headers` and `auth`, which may be `OAuthSettings`."""
    address = entry.one_of(*ADDRESSES)
    if address is None:
        if 'settings' in entry or entry.values.get('source') == 'extension':
            raise entry.error('command', 'is missing, because a Zed extension starts this server. Add it, or a `url`.')
        raise entry.error('command', 'or `url` is missing. Give a program to start or an address to connect to.')
    kind = _declared_type(entry, address)

    if address == 'command':
        for key in _HTTP_KEYS:
            if entry.values.get(key):
                raise entry.error(key, 'cannot reach a server that `command` starts. Pass credentials in `env`.')
        return {'source': _stdio(entry, variables, default_cwd), 'env': _environment(entry, variables) or None}

    for key in _STDIO_KEYS:
        if entry.values.get(key):
            entry.warn(key, f'has no effect on a server at `{address}`. Credentials go in `headers`.')
    url = _url(entry, address, variables)
    sse = (
        kind == 'sse'
        if kind not in (None, 'remote')
        else address != 'httpUrl' and 'sse' in urlsplit(url).path.split('/')
    )
    headers = _headers(entry, variables)
    auth = _auth(
        entry, variables, url, any(name.lower() == 'authorization' and value for name, value in headers.items())
    )
    source = SSETransport(url) if sse else StreamableHttpTransport(url)
    return {'source': source, 'headers': headers or None, 'auth': auth}


def _declared_type(entry: Section, address: str) -> str | None:
    for key in ('type', 'transport', 'transportType'):
        if (declared := entry.text(key)) is not None:
            kind = _TYPES.get(fold(declared))
            if kind is None:
                raise entry.error(key, "must be 'stdio', 'http' or 'sse'. The gateway has no other transport.")
            if (kind == 'stdio') != (address == 'command'):
                needed = 'command' if kind == 'stdio' else 'url'
                raise entry.error(key, f'is {declared!r}, which needs `{needed}`, not `{address}`. Change one of them.')
            return kind
    return None


def _one_line(entry: Section, key: str, variables: Variables) -> str:
    entry.text(key)
    value = variables.expand(entry, key).strip()
    if not value:
        raise entry.error(key, 'is empty. Give it a value, or set the variable that it uses.')
    if re.search(r'[\0-\x1f]', value):
        raise entry.error(key, 'has a control character. In a Windows path, double each backslash or use `/`.')
    return value


def _stdio(entry: Section, variables: Variables, default_cwd: str | None) -> ListedTransport:
    holder, key, items = entry, 'command', [entry.items('args')]
    if isinstance(entry.values['command'], Mapping):  # Zed's older form.
        holder, key = entry.child('command'), 'path'
        items.insert(0, holder.items('args'))
    elif entry.values['command'] and isinstance(entry.values['command'], list):  # opencode: the program comes first.
        holder, key = entry.items('command'), '[0]'
        items.insert(0, holder)
    command = os.path.expanduser(_one_line(holder, key, variables))
    program, *words = command.split()
    if words and shutil.which(program) and not shutil.which(command):
        raise entry.error('command', 'holds arguments, and no shell splits them. Move them to the list `args`.')
    args = [variables.expand(part, index) for part in items for index in part.values if (part, index) != (holder, key)]
    has_cwd = entry.text('cwd')
    cwd = str(variables.path(_one_line(entry, 'cwd', variables))) if has_cwd else default_cwd
    return ListedTransport(command, args, cwd=cwd, file=variables.file)


def _environment(entry: Section, variables: Variables) -> dict[str, str | None]:
    env: dict[str, str | None] = {**variables.plugin_environment()}
    env |= {name: os.environ[name] for name in _forwarded(entry) if name in os.environ}
    if entry.text('envFile'):
        path = variables.path(_one_line(entry, 'envFile', variables))
        env |= read_env_file(path, entry.about('envFile', f'refers to {str(path)!r}, which'))
    holders = [(entry, 'env')]
    if isinstance(entry.values.get('environment'), Mapping):  # As a word, it is only a label such as "production".
        holders.append((entry, 'environment'))
    if isinstance(entry.values['command'], Mapping):
        holders.append((entry.child('command'), 'env'))
    for holder, key in holders:
        given = holder.child(key)
        for name in given.values:
            if not _ENV_NAME.fullmatch(name):
                # The name is not quoted: it is likely to be a whole `NAME=secret`.
                raise holder.error(key, 'has a name that is empty or holds `=`. Write {"NAME": "value"}.')
            env[name] = variables.expand(given, name) if name in given else None
    return env


def _forwarded(entry: Section) -> Iterator[str]:
    items = entry.items('env_vars')
    for index, value in items.values.items():
        if isinstance(value, Mapping):
            items.child(index).choice('source', 'local')
            yield items.child(index).scalar('name')
        else:
            yield items.scalar(index)


def _url(entry: Section, key: str, variables: Variables) -> str:
    url = _one_line(entry, key, variables)
    try:
        parts = urlsplit(url)
        templated = variables.dialect.templates and '{{' in parts.netloc
        if parts.scheme in ('http', 'https') and (
            templated or (re.fullmatch(r'\S+', parts.hostname or '') and parts.port != 0)
        ):
            return parts.scheme + url[len(parts.scheme) :]
    except ValueError:
        pass  # Its message may quote a password.
    raise entry.error(key, 'is not an HTTP address. Write it as `https://host/path` or `http://host:port/path`.')


def _headers(entry: Section, variables: Variables) -> dict[str, str | None]:
    headers: dict[str, str | None] = {}
    for section, key, name, value in _header_sources(entry, variables):
        if name.lower() in map(str.lower, headers):
            raise section.error(key, f'sets the header {name} a second time. Keep one.')
        if value is not None:
            value = value.strip()
            if not re.fullmatch(r'[\t -~]*', value):
                raise section.error(key, 'has a control or non-ASCII character. Remove or encode it.')
            if name.lower() == 'authorization' and value.lower() in ('', 'bearer', 'basic'):
                raise section.error(key, 'has an empty token. Give it one, or set the variable that it uses.')
        headers[name] = value
    return headers


def _header_sources(entry: Section, variables: Variables) -> Iterator[tuple[Section, str, str, str | None]]:
    """Each header's place in the file, its name and its value."""
    for key in ('headers', 'http_headers', 'env_http_headers'):
        given = entry.child(key)
        for name in given.values:
            if not HEADER_NAME.fullmatch(name):
                # The name is not quoted: it is likely to be a whole `Name: secret`.
                raise entry.error(key, 'has a name that HTTP does not allow. Write {"X-Name": "value"}.')
            if key == 'env_http_headers':
                yield given, name, name, _named_variable(given, name)
            elif name not in given:
                yield given, name, name, None
            elif (value := variables.optional(given, name)) is not None:
                yield given, name, name, value
    if (key := 'bearer_token') in entry and (token := variables.optional(entry, key)) is not None:
        yield entry, key, 'Authorization', f'Bearer {token}'
    if (key := 'bearer_token_env_var') in entry:
        yield entry, key, 'Authorization', f'Bearer {_named_variable(entry, key)}'


def _named_variable(section: Section, key: str) -> str:
    name = section.scalar(key)
    # People put the token itself here, so only what looks like a name is quoted.
    if name not in os.environ and not re.fullmatch('[A-Z_][A-Z0-9_]*', name):
        raise section.error(key, 'names no environment variable that is set. Give the name alone, not a value.')
    return environment_variable(name, section, key)


def _auth(entry: Section, variables: Variables, url: str, has_header: bool) -> str | OAuthSettings | None:
    token = None
    if 'auth' in entry and not isinstance(entry.values['auth'], Mapping):
        # These name sign-ins of Codex's, and must not be sent as tokens.
        if entry.text('auth') in ('chatgpt', 'ema_auth'):
            raise entry.error('auth', SIGN_IN)
        if (token := variables.optional(entry, 'auth')) is not None:
            token = token.strip()
            if not re.fullmatch(r'[ -~]+', token):
                raise entry.error(
                    'auth', 'is empty or has a character that no token has. Give it a value, or remove it.'
                )

    oauth = read_oauth(
        entry, variables, url, asked=token == 'oauth', has_token=has_header or token not in (None, 'oauth')
    )
    if oauth and token not in (None, 'oauth'):
        raise entry.error('auth', 'and `oauth` are both set. Keep one.')
    if (oauth or token) and has_header:
        raise entry.error('auth' if 'auth' in entry else 'oauth', 'and an Authorization header are both set. Keep one.')
    return oauth or token
