"""Sorts the keys of a server's entry into those that are read, harmless, refused, mistyped or unknown."""

from __future__ import annotations

import difflib
import re

from .section import Section, logger

_READ = (
    *('type', 'transport', 'transportType', 'disabled', 'enabled'),
    *('command', 'args', 'cwd', 'env', 'envFile', 'env_vars'),
    *('url', 'serverUrl', 'httpUrl', 'headers', 'http_headers', 'env_http_headers'),
    *('auth', 'oauth', 'bearer_token', 'bearer_token_env_var'),
    *('allow', 'includeTools', 'enabled_tools', 'tools', 'deny', 'excludeTools', 'disabledTools', 'disabled_tools'),
    *('approval', 'default_tools_approval_mode', 'always_load', 'alwaysLoad'),
    *('timeout', 'tool_timeout_sec', 'connect_timeout', 'startup_timeout_sec', 'startup_timeout_ms'),
    *('description', 'required', 'catalog', 'catalog_ttl', 'scope'),
)

# These loosen a client's own prompts, or only concern its interface.
_HARMLESS = (
    *('autoApprove', 'alwaysAllow', 'trust', 'dev', 'gallery', 'version', 'name', 'title', 'icon', 'comment'),
    *('watchPaths', 'supports_parallel_tool_calls', 'keep_alive'),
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
_REFUSED = {
    'sandboxEnabled': _SANDBOX,
    'sandbox': _SANDBOX,
    'headersHelper': _HELPER,
    'http_headers_helper': _HELPER,
    'authProviderType': SIGN_IN,
    'targetAudience': SIGN_IN,
    'targetServiceAccount': SIGN_IN,
    'scopes': SIGN_IN,
    'oauth_resource': SIGN_IN,
    'experimental_environment': 'runs the server on another machine. Reach it by `url`, or remove the key.',
}
_DEFAULTS = {'authProviderType': 'dynamic_discovery', 'experimental_environment': 'local'}

_COMMENT = ('_', '//', '#', '$')
_RESTRICTION = re.compile(
    'allow|deny|denied|block|forbid|include|exclude|enable|disable|restrict|permission|readonly|approv|confirm|sandbox'
    '|whitelist|blacklist|filter'
)


def _fold(key: str) -> str:
    return re.sub(r'[\s_-]', '', key.lower())


# Reversed, so that the first of two spellings is the one suggested.
_BY_FOLDED = {_fold(key): key for key in reversed((*_READ, *_REFUSED, 'autoApprove'))}


def check_keys(entry: Section) -> None:
    """Refuse the keys that must not be ignored, and warn of the other unknown ones."""
    unknown: list[str] = []
    for key, value in entry.values.items():
        if key in _REFUSED:
            switched_off = key == 'sandbox' and entry.values.get('sandboxEnabled') is False
            if value and value != _DEFAULTS.get(key) and not switched_off:
                raise entry.error(key, _REFUSED[key])
        elif key not in _READ and key not in _HARMLESS and not key.startswith(_COMMENT):
            if meant := _near_miss(key):
                raise entry.error(key, f'is not a known key. Did you mean `{meant}`?')
            if _RESTRICTION.search(_fold(key)):
                raise entry.error(
                    key,
                    'is not a known key, and it may restrict access. Use `allow`, `deny` or `approval`, or remove it.',
                )
            unknown.append(f'`{key}`')
    if unknown:
        logger.warning('%s: unknown keys are ignored: %s.', entry.place, ', '.join(unknown))


def _near_miss(key: str) -> str | None:
    folded = _fold(key)
    close = difflib.get_close_matches(folded, _BY_FOLDED, n=1, cutoff=0.8)
    # One swapped or wrong letter in a short key falls below the cut-off.
    close += [known for known in _BY_FOLDED if sorted(known) == sorted(folded) or _one_letter_off(known, folded)]
    return _BY_FOLDED[close[0]] if close else None


def _one_letter_off(known: str, key: str) -> bool:
    return len(known) == len(key) > 3 and sum(a != b for a, b in zip(known, key, strict=True)) == 1
