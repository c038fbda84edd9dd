"""Finds the servers in a configuration and makes an `Upstream` of each."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeGuard, cast

from fastmcp.client.transports import SSETransport, StdioTransport, StreamableHttpTransport
from mcp.client.oauth import BrowserAuth, OAuthError
from pydantic_ai.mcp import MCPToolset

from .._utils import described, logger
from ..errors import ConfigurationError
from ..oauth.entries import machine_auth, sdk_arguments
from ..oauth.settings import OAuthSettings
from ..upstream import Upstream
from .dialects import INLINE, detect_dialect, workspace_folder
from .inputs import Input, InputValues
from .keys import check_keys
from .layouts import Layout, read_layout
from .oauth_keys import with_file_callback
from .rules import FileRules, check_file_policy, excluded_by_file, file_rules
from .section import Section
from .timeouts import read_timeouts
from .tools import read_overrides, read_policy
from .transports import read_transport, with_transport_unpacked
from .variables import Variables

OnError: TypeAlias = Literal['raise', 'skip']


@dataclass(frozen=True)
class Config:
    """The servers of one configuration."""

    upstreams: dict[str, Upstream]
    """The enabled servers by name, in the file's order."""

    skipped: dict[str, str]
    """Why each server that the file disables or excludes was left out."""

    errors: dict[str, str] = field(default_factory=dict[str, str])
    """What is wrong with each entry that `on_error='skip'` left out. A message names the file and the server."""

    oauth: dict[str, OAuthSettings] = field(default_factory=dict[str, OAuthSettings])
    """The settings of each upstream that a person signs in to, for building an auth object with a lasting store."""

    digests: dict[str, str] = field(default_factory=dict[str, str], repr=False)
    """A one-way digest of what each upstream was made from, with its variables and the file-wide rules applied.

    It differs between two reads if the upstream does, and not for comments, the order of keys or other entries.
    """

    file: Path | None = None
    """The absolute path that it was read from. Entries that are given inline have none."""


def load_config(
    path: str | os.PathLike[str], *, inputs: Mapping[str, str] | None = None, on_error: OnError = 'raise'
) -> dict[str, Upstream]:
    """Read the enabled servers of an MCP client's configuration file.

    Files of Claude and its plugins, Cursor, VS Code, Windsurf, Gemini CLI, Cline, Roo Code, Codex, opencode, Zed, Kiro
    and Amazon Q are understood. Nothing is started, and nobody is prompted.

    Args:
        path: A JSON or TOML file.
        inputs: Values for `${input:id}` and `${user_config.id}`, by id. An input that is not here uses its default.
        on_error: `'raise'` reports all bad entries in one error. `'skip'` logs a warning for each and leaves it out,
            unless it is `required` or no server would be left.

    Returns:
        The upstreams by name, for `GatewayToolset` or `create_gateway`.

    Raises:
        ConfigurationError: The file is unreadable or wrong, or a variable or input that it needs has no value.
    """
    return read_config(path, inputs=inputs, on_error=on_error).upstreams


def read_config(
    path: str | os.PathLike[str],
    *,
    inputs: Mapping[str, str] | None = None,
    ask: Callable[[Input], str] | None = None,
    on_error: OnError = 'raise',
) -> Config:
    """Read a file as `load_config` does, and also tell which servers were left out.

    Args:
        path: A JSON or TOML file.
        inputs: Values for `${input:id}` and `${user_config.id}`, by id.
        ask: Called once for each other input that an enabled server uses. An empty answer takes the default.
        on_error: Whether a bad entry is an error, or is left out and listed in `Config.errors`.
    """
    label = os.fspath(path)
    if label.lstrip().startswith('{') and '"' in label:
        raise ConfigurationError('The path of a configuration file is needed, not its text. Save it to a file.')
    file = Path(os.path.expanduser(label)).absolute()
    # The folder is resolved but the name is not: a link named `.mcp.json` is still Claude's file.
    with contextlib.suppress(OSError, ValueError, RuntimeError):  # Reading it says what is wrong with the path.
        file = file.parent.resolve() / file.name
    layout = read_layout(file, label)
    check_file_policy(layout.settings)

    entries = [entry for servers in layout.servers for entry in servers.values.values()]
    dialect = with_file_callback(detect_dialect(file, layout.settings, layout.client, entries), layout.settings)
    values = InputValues(layout.inputs or layout.settings, inputs or {}, ask)
    variables = Variables(dialect, workspace_folder(file), values, file)
    in_project = dialect.runs_in_project or file.parent.name == '.vscode'
    config = _read_servers(layout, variables, str(variables.workspace) if in_project else None, on_error)
    for input_id in () if config.errors else values.unknown:  # A bad entry may not have got as far as its inputs.
        logger.warning('%s has no input %r, so its value is ignored.', label, input_id)
    return config


def parse_servers(servers: Mapping[str, Any], *, origin: str, on_error: OnError = 'raise') -> dict[str, Upstream]:
    """Read server entries that are given inline. `timeout` is in seconds, and `{{...}}` is left as it is.

    Args:
        servers: Each server's entry or URL, by name.
        origin: What stands for the file in errors.
        on_error: As for `load_config`.
    """
    document = Section({'servers': servers}, origin)
    layout = Layout(document, [document.child('servers')])
    return _read_servers(layout, Variables(INLINE, Path.cwd()), None, on_error).upstreams


def _read_servers(layout: Layout, variables: Variables, default_cwd: str | None, on_error: OnError) -> Config:
    if on_error not in ('raise', 'skip'):
        raise ConfigurationError(f"`on_error` must be 'raise' or 'skip', not {described(on_error)}.")
    config, document = Config({}, {}, file=variables.file), layout.settings
    may_skip = on_error == 'skip'
    holders = {name: holder for holder in layout.servers for name in holder.values}
    for name, servers in holders.items():
        # A fault in the file-wide rules is no entry's own, so it is never skipped.
        if reason := excluded_by_file(name, document):
            config.skipped[name] = reason
            continue
        rules = file_rules(name, document, variables.dialect)
        try:
            entry = _entry(servers, name)
            if entry.flag('disabled') or entry.flag('enabled') is False:
                config.skipped[name] = 'disabled'
            else:
                entry = with_transport_unpacked(entry)
                _add(config, name, entry, _options(entry, variables, default_cwd, rules))
        except ConfigurationError as exc:
            config.errors[name] = str(exc)
            may_skip = may_skip and not servers.find(name, 'required')

    if config.errors and not (may_skip and config.upstreams):
        errors = list(config.errors.values())
        heading = [f'{document.place} has {len(errors)} entries that cannot be used:'] if len(errors) > 1 else []
        raise ConfigurationError('\n- '.join([*heading, *errors]))
    if config.skipped and not config.upstreams:
        reasons = ', '.join(f'{name!r} is {reason}' for name, reason in config.skipped.items())
        raise ConfigurationError(f'{document.place} has no enabled servers: {reasons}. Enable at least one.')
    if not config.upstreams:
        raise ConfigurationError(f'{document.place} has no servers. Add one with a `command` or a `url`.')
    for error in config.errors.values():
        logger.warning('Skipped an entry. %s', error)
    return config


def _entry(servers: Section, name: str) -> Section:
    if not name.strip():
        raise ConfigurationError(f'{servers.place}: a server has an empty name. Give it one.')
    value = servers.values[name]
    if not isinstance(value, str | Mapping):
        raise servers.wrong_type(name, 'an object with a `command` or a `url`')
    values: Mapping[str, Any] = {'url': value} if isinstance(value, str) else servers.values[name]
    return Section(values, f'{servers.place}, server {name!r}')


def _options(entry: Section, variables: Variables, default_cwd: str | None, rules: FileRules) -> dict[str, Any]:
    """Everything that an entry says, checked and expanded."""
    check_keys(entry)
    transport = read_transport(entry, variables, default_cwd)
    # Some files note here where Claude Code installed the server.
    installed = entry.values.get('scope') in ('project', 'local')
    return {
        'description': entry.text('description'),
        'required': bool(entry.flag('required')),
        'catalog': entry.choice('catalog', 'per_user', 'shared') or 'per_user',
        'catalog_ttl': entry.number('catalog_ttl', zero=True),
        'scope': None if installed else entry.choice('scope', 'conversation', 'user', 'shared'),
        # LibreChat's key may also hold a text to use instead, which is not asking for the server's own.
        'include_instructions': entry.flag('include_instructions') or entry.values.get('serverInstructions') is True,
        'include_skills': bool(entry.flag('include_skills')),
        'public_only': bool(entry.flag('public_only')),
        'tools': read_overrides(entry, variables),
        **read_timeouts(entry, variables.dialect, signs_in=_signs_in(transport.get('auth'))),
        **read_policy(entry, rules),
        **transport,
    }


def _add(config: Config, name: str, entry: Section, options: dict[str, Any]) -> None:
    digest = hashlib.sha256(json.dumps(options, sort_keys=True, default=_plain).encode()).hexdigest()
    transport, oauth = options['source'], options.get('auth')
    if options['public_only']:
        if not getattr(transport, 'url', '').startswith('https://'):
            raise entry.error('public_only', 'needs a `url` that starts with `https://`. Give one, or remove the key.')
        if isinstance(oauth, OAuthSettings):  # Its requests would not pass the gateway's check of addresses.
            what = 'the requests for a token' if oauth.is_machine else 'a sign-in through the browser'
            raise entry.error('public_only', f'cannot cover {what}. Use a token in `headers`.')
        if isinstance(transport, StreamableHttpTransport):
            options['source'] = transport.url
    if options.pop('include_instructions'):
        options['source'] = MCPToolset[Any](transport, include_instructions=True)
    if not options['tools']:
        del options['tools']
    if isinstance(oauth, OAuthSettings):
        options['auth'] = _auth(entry, oauth, transport.url)
    try:
        config.upstreams[name] = Upstream(**options)
    except ConfigurationError as exc:
        raise ConfigurationError(f'{entry.place}: {exc}') from None
    config.digests[name] = digest
    if _signs_in(oauth):
        config.oauth[name] = oauth


def _signs_in(auth: object) -> TypeGuard[OAuthSettings]:
    return isinstance(auth, OAuthSettings) and not auth.is_machine


def _auth(entry: Section, oauth: OAuthSettings, url: str) -> object:
    """The `auth` of an entry's `Upstream`. It keeps its tokens in memory."""
    if oauth.is_machine:
        try:
            return machine_auth(oauth, url)
        except OAuthError:
            raise ConfigurationError(f'{entry.place}: client credentials need a fixed, valid URL. Give one.') from None
    if oauth == OAuthSettings():
        return 'oauth'
    return BrowserAuth(**sdk_arguments(oauth, url))


def _plain(value: object) -> object:
    """A transport or one of this package's dataclasses as JSON data, with the fields that its `repr` hides."""
    if isinstance(value, StdioTransport):
        return value.command, value.args, value.cwd
    if isinstance(value, StreamableHttpTransport | SSETransport):
        return type(value).__name__, value.url
    return dict(cast(Mapping[str, object], value)) if isinstance(value, Mapping) else vars(value)
