"""Finds the servers in a configuration and makes an `Upstream` of each."""

from __future__ import annotations

import difflib
import itertools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import ConfigurationError
from ..upstream import Upstream
from .dialects import INLINE, detect_dialect, workspace_folder
from .files import read_document
from .inputs import Input, Inputs
from .keys import check_keys
from .policy import check_file_policy, denied_by_file, excluded_by_file, read_policy
from .section import Section, logger
from .timeouts import read_timeouts
from .transports import read_transport
from .variables import Variables

_ROOTS = ('mcpServers', 'servers', 'mcp_servers')


@dataclass(frozen=True)
class Config:
    """The servers of one configuration."""

    upstreams: dict[str, Upstream]
    """The enabled servers by name, in the file's order."""

    skipped: dict[str, str]
    """Why each of the others was left out."""


def load_config(path: str | os.PathLike[str], *, inputs: Mapping[str, str] | None = None) -> dict[str, Upstream]:
    """Read the enabled servers of an MCP client's configuration file.

    Files of Claude, Cursor, VS Code, Windsurf, Gemini CLI, Cline and Codex are understood. Nothing is started, and
    nobody is prompted.

    Args:
        path: A JSON or TOML file.
        inputs: Values for VS Code's `${input:id}`, by id. An input that is not here uses its default.

    Returns:
        The upstreams by name, for `GatewayToolset` or `create_gateway`.

    Raises:
        ConfigurationError: The file is unreadable or wrong, or a variable or input that it needs has no value.
    """
    return read_config(path, inputs=inputs).upstreams


def read_config(
    path: str | os.PathLike[str],
    *,
    inputs: Mapping[str, str] | None = None,
    ask: Callable[[Input], str] | None = None,
) -> Config:
    """Read a file as `load_config` does, and also tell which servers were left out.

    Args:
        path: A JSON or TOML file.
        inputs: Values for VS Code's `${input:id}`, by id.
        ask: Called once for each other input that an enabled server uses. An empty answer takes the default.
    """
    label = os.fspath(path)
    if label.lstrip().startswith('{') and '"' in label:
        raise ConfigurationError('The path of a configuration file is needed, not its text. Save it to a file.')
    file = Path(os.path.expanduser(label)).absolute()
    document = Section(read_document(file, label), label)
    # VS Code's settings.json keeps `servers` and `inputs` under `mcp`.
    holder = document if document.one_of(*_ROOTS) else document.child('mcp')
    if (root := holder.one_of(*_ROOTS)) is None:
        raise _no_root(document)
    servers = holder.child(root)
    check_file_policy(document)

    # The folder is resolved but the name is not: a link named `.mcp.json` is still Claude's file.
    file = file.parent.resolve() / file.name
    values = Inputs(holder, inputs or {}, ask)
    variables = Variables(detect_dialect(file, document, root, servers), workspace_folder(file), values)
    default_cwd = str(variables.workspace) if file.parent.name == '.vscode' else None
    config = _read_servers(servers, document, variables, default_cwd)
    for input_id in values.unknown:
        logger.warning('%s has no input %r, so its value is ignored.', label, input_id)
    return config


def parse_servers(servers: Mapping[str, Any], *, origin: str) -> dict[str, Upstream]:
    """Read server entries that are given inline. `timeout` is in seconds, and `{{...}}` is left as it is.

    Args:
        servers: Each server's entry or URL, by name.
        origin: What stands for the file in errors.
    """
    document = Section({'servers': servers}, origin)
    return _read_servers(document.child('servers'), document, Variables(INLINE, Path.cwd()), None).upstreams


def _no_root(document: Section) -> ConfigurationError:
    for key, root in itertools.product(document.values, _ROOTS):
        if key not in _ROOTS and difflib.get_close_matches(key.lower(), [root.lower()], cutoff=0.85):
            return document.error(key, f'is not a known key. Did you mean `{root}`?')
    return ConfigurationError(
        f'{document.place} has no servers. Put them under `mcpServers`, `servers` or `mcp_servers` at the top level.'
    )


def _read_servers(servers: Section, document: Section, variables: Variables, default_cwd: str | None) -> Config:
    config = Config({}, {})
    for name in servers.values:
        if reason := excluded_by_file(name, document):
            config.skipped[name] = reason
            continue
        entry = _entry(servers, name)
        if entry.flag('disabled') or entry.flag('enabled') is False:
            config.skipped[name] = 'disabled'
        else:
            config.upstreams[name] = _upstream(entry, variables, default_cwd, denied_by_file(name, document))

    if config.skipped and not config.upstreams:
        reasons = ', '.join(f'{name!r} is {reason}' for name, reason in config.skipped.items())
        raise ConfigurationError(f'{servers.place} has no enabled servers: {reasons}. Enable at least one.')
    if not config.upstreams:
        raise ConfigurationError(f'{servers.place} has no servers. Add one with a `command` or a `url`.')
    return config


def _entry(servers: Section, name: str) -> Section:
    if not name.strip():
        raise ConfigurationError(f'{servers.place}: a server has an empty name. Give it one.')
    value = servers.values[name]
    if not isinstance(value, str | Mapping):
        raise servers.wrong_type(name, 'an object with a `command` or a `url`')
    values: Mapping[str, Any] = {'url': value} if isinstance(value, str) else servers.values[name]
    return Section(values, f'{servers.place}, server {name!r}')


def _upstream(entry: Section, variables: Variables, default_cwd: str | None, denied: list[str]) -> Upstream:
    check_keys(entry)
    options: dict[str, Any] = {
        'description': entry.text('description'),
        'required': bool(entry.flag('required')),
        'catalog': entry.choice('catalog', 'per_user', 'shared') or 'per_user',
        'catalog_ttl': entry.number('catalog_ttl', zero=True),
        'scope': entry.choice('scope', 'conversation', 'user', 'shared'),
        **read_timeouts(entry, variables.dialect),
        **read_policy(entry, denied),
        **read_transport(entry, variables, default_cwd),
    }
    return Upstream(**options)
