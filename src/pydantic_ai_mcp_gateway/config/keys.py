"""Sorts the keys of a server's entry into those that are read, harmless, refused, mistyped or unknown."""

from __future__ import annotations

import difflib
import re

from .._utils import logger
from .section import Section

ADDRESSES = ('command', 'url', 'serverUrl', 'httpUrl')
COMMENT = ('_', '//', '#', '$')

_ESSENTIAL = (
    *ADDRESSES,
    *('type', 'transport', 'transportType', 'disabled', 'enabled', 'required', 'scope'),
    *('args', 'cwd', 'env', 'environment', 'envFile', 'env_vars', 'headers', 'http_headers', 'env_http_headers'),
    *('auth', 'oauth', 'scopes', 'oauthScopes', 'oauth_resource', 'bearer_token', 'bearer_token_env_var'),
    *('allow', 'includeTools', 'enabled_tools', 'tools', 'deny', 'excludeTools', 'disabledTools', 'disabled_tools'),
    *('approval', 'default_tools_approval_mode', 'public_only'),
)

# A server works and is as safe without these, so a key that resembles one is no reason to refuse it.
_TUNING = (
    *('timeout', 'timeoutMs', 'tool_timeout_sec', 'connect_timeout', 'startup_timeout_sec', 'startup_timeout_ms'),
    *(
        'description',
        'always_load',
        'alwaysLoad',
        'catalog',
        'catalog_ttl',
        'include_instructions',
        'include_skills',
        'serverInstructions',
    ),
)

# These loosen a client's own prompts, only concern its interface, or describe the server to people.
_HARMLESS = re.compile(
    'autoapprov.*|alwaysallow.*|trust|dev|gallery|fromgalleryid|watchpaths|keepalive|autostart|source|settings|remote'
    '|supportsparalleltoolcalls|startupreadiness|toolinputschemamaxbytes|codemode|protocol|forceauth'
    '|id|name|displayname|title|icons?|version|comments?|notes?|tags|category|priority|authors?|license|homepage'
    '|repository|docs|documentation|requires|metadata|capabilities'
)

_SANDBOX = (
    'asks for a sandbox, which the gateway does not have. '
    'Make `command` start the server in a container or sandbox, then remove the key.'
)
_HELPER = (
    'is a shell command, and the gateway runs none. '
    'Put `${NAME}` in `headers`, or give the `Upstream` a `headers` function in Python.'
)
SIGN_IN = (
    'configures a sign-in that the gateway cannot do from a file. '
    'Use `"auth": "oauth"` or a token in `headers`, or give the `Upstream` an `auth` object in Python.'
)
_ELSEWHERE = 'runs the server on another machine. Reach it by `url`, or remove the key.'
_REFUSED = {
    'sandboxEnabled': _SANDBOX,
    'sandbox': _SANDBOX,
    'headersHelper': _HELPER,
    'http_headers_helper': _HELPER,
    'authProviderType': SIGN_IN,
    'targetAudience': SIGN_IN,
    'targetServiceAccount': SIGN_IN,
    'experimental_environment': _ELSEWHERE,
    'environment_id': _ELSEWHERE,
}
_DEFAULTS = {'authProviderType': 'dynamic_discovery', 'experimental_environment': 'local', 'environment_id': 'local'}

_RESTRICTION = re.compile(
    'allow|deny|denied|block|forbid|include|exclude|enable|disable|restrict|permission|readonly|approv|confirm|sandbox'
    '|whitelist|blacklist|filter'
)


def fold(key: str) -> str:
    """A key in lower case and without separators, so that `clientId` and `client_id` are equal."""
    return re.sub(r'[\s_-]', '', key.lower())


# Reversed, so that the first of two spellings is the one suggested.
_BY_FOLDED = {fold(key): key for key in reversed((*_ESSENTIAL, *_TUNING, *_REFUSED))}


def check_keys(entry: Section) -> None:
    """Refuse the keys that must not be ignored, and warn of the other unknown ones."""
    unknown: list[str] = []
    for key, value in entry.values.items():
        if key in _REFUSED:
            switched_off = key == 'sandbox' and entry.values.get('sandboxEnabled') is False
            if value and value != _DEFAULTS.get(key) and not switched_off:
                raise entry.error(key, _REFUSED[key])
        elif not (key in _ESSENTIAL or key in _TUNING or key.startswith(COMMENT) or _HARMLESS.fullmatch(fold(key))):
            if (meant := _near_miss(key)) and meant not in _TUNING:
                raise entry.error(key, f'is not a known key. Did you mean `{meant}`?')
            if _RESTRICTION.search(fold(key)):
                raise entry.error(
                    key,
                    'is not a known key, and it may restrict access. Use `allow`, `deny` or `approval`, or remove it.',
                )
            unknown.append(f'`{key}` (did you mean `{meant}`?)' if meant else f'`{key}`')
    if unknown:
        logger.warning('%s: unknown keys are ignored: %s.', entry.place, ', '.join(unknown))


def restricts_access(key: str, value: object) -> bool:
    """Whether to ignore this key could let more through than the file allows."""
    folded = fold(key)
    if key.startswith(COMMENT) or _HARMLESS.fullmatch(folded):
        return False
    if folded == 'enabled':
        return value is False
    if folded in ('allow', 'tools', 'includetools', 'enabledtools'):  # An empty list allows nothing.
        return value not in (None, ['*'], {})
    return bool(value) and (folded == 'publiconly' or _RESTRICTION.search(folded) is not None)


def _near_miss(key: str) -> str | None:
    folded = fold(key)
    close = difflib.get_close_matches(folded, _BY_FOLDED, n=1, cutoff=0.8)
    # One swapped or wrong letter in a short key falls below the cut-off.
    close += [known for known in _BY_FOLDED if sorted(known) == sorted(folded) or _one_letter_off(known, folded)]
    return _BY_FOLDED[close[0]] if close else None


def _one_letter_off(known: str, key: str) -> bool:
    return len(known) == len(key) > 3 and sum(a != b for a, b in zip(known, key, strict=True)) == 1
