"""Reads an entry's OAuth settings, in any client's spelling."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias
from urllib.parse import parse_qs, urlsplit

from .._utils import logger, query_of
from ..errors import ConfigurationError
from ..oauth.redirects import is_port, loopback_uri, with_callback_id
from ..oauth.settings import OAuthSettings
from .dialects import Dialect
from .keys import COMMENT, SIGN_IN, fold
from .section import Section
from .variables import Variables

_WELL_KNOWN = re.compile(r'/\.well-known/(oauth-authorization-server|openid-configuration)')

# Each setting by its folded spellings, so that `clientId`, `client_id` and `CLIENT_ID` are one.
_SETTINGS = {
    **dict.fromkeys(('clientid', 'clientmetadataurl'), 'client_id'),
    **dict.fromkeys(('scopes', 'scope', 'oauthscopes'), 'scopes'),
    **dict.fromkeys(('redirecturi', 'redirecturl', 'callbackurl'), 'redirect_uri'),
    **dict.fromkeys(('issuer', 'authorizationserverissuer', 'authservermetadataurl'), 'issuer'),
    **dict.fromkeys(('resource', 'oauthresource'), 'resource'),
    **dict.fromkeys(('audiences', 'audience'), 'audience'),
    'clientsecret': 'client_secret',
    'clientname': 'client_name',
    'granttype': 'grant',
    'callbackport': 'port',
    'authorizationurl': 'authorization_url',
    'tokenurl': 'token_url',
    'assumepkcesupport': 'assume_pkce_support',
    'skipissuermetadatavalidation': 'skip_issuer_metadata_validation',
}
_OPT_INS = ('assume_pkce_support', 'skip_issuer_metadata_validation')
_FOR_A_BROWSER = ('authorization_url', 'redirect_uri', 'port', 'assume_pkce_support', 'client_name')
# The SDK replaces these in the query of an authorization endpoint.
_OWN_PARAMETERS = (
    *('response_type', 'client_id', 'redirect_uri', 'scope', 'resource'),
    *('state', 'code_challenge', 'code_challenge_method'),
)

_Key: TypeAlias = tuple[Section, str]
_Places: TypeAlias = Mapping[str, _Key]
"""The key that gives each setting."""


def read_oauth(entry: Section, variables: Variables, url: str, *, asked: bool, has_token: bool) -> OAuthSettings | None:
    """An entry's settings, or `None` if it does not use OAuth.

    Args:
        entry: The server's entry.
        variables: What its values may refer to.
        url: The server's address.
        asked: Whether it says `"auth": "oauth"`.
        has_token: Whether it has a token, which wins over keys that only hint at OAuth, as it does in the clients.
    """
    sections = [entry.child(key) for key in ('oauth', 'auth') if isinstance(entry.values.get(key), Mapping)]
    switch = sections[0].flag('enabled') if sections else entry.flag('oauth')
    if switch is not False and entry.values.get('oauth') is False:
        entry.warn('oauth', 'is ignored, because `auth` is an object. Put `"enabled": false` in that.')
    keys = _keys(entry, sections)
    if switch is False:
        _ignore(keys, "the entry's OAuth settings are switched off")
        return OAuthSettings() if asked else None
    places = _places(keys)
    for setting, (section, key) in places.items():
        asked = asked or (section is not entry and _asks_for_oauth(setting, section.values[key]))
    hinted = bool(sections) or any(section.values[key] for section, key in keys)
    if not (asked or switch or (hinted and not has_token)):
        _ignore(((section, key) for section, key in places.values() if section.values[key]), 'the entry has a token')
        return None
    try:
        return _settings(places, variables, url)
    except ConfigurationError:
        raise
    except ValueError as exc:
        raise ConfigurationError(f'{entry.place}: the OAuth settings are not valid: {exc}.') from None


def with_file_callback(dialect: Dialect, document: Section) -> Dialect:
    """Apply the callback that the top of a Codex file sets for all its servers."""
    if not dialect.callback_has_id:
        return dialect
    port = str(document.values.get('mcp_oauth_callback_port') or 0)
    if not is_port(port):
        document.warn('mcp_oauth_callback_port', 'is ignored, because it is not a whole number up to 65535.')
        port = '0'
    callback = loopback_uri(str(document.values.get('mcp_oauth_callback_url') or ''), port, dialect.callback)
    if callback is None:
        document.warn('mcp_oauth_callback_url', 'is ignored, because it is not an `http://` address on this machine.')
    return replace(dialect, callback=callback or loopback_uri(None, port, dialect.callback))


def _keys(entry: Section, sections: list[Section]) -> list[_Key]:
    """Every key that says something about OAuth, but for the switch. Of two for one setting, the later wins."""
    # Codex and Kiro keep some settings in the entry itself.
    keys = [(entry, key) for key in ('scopes', 'oauthScopes', 'oauth_resource') if key in entry]
    for section in sections:
        for key in section.values:
            is_switch = key == 'enabled' and section is sections[0]
            if key in section and not (is_switch or key.startswith(COMMENT)):
                keys.append((section, key))
    return keys


def _places(keys: list[_Key]) -> _Places:
    places: dict[str, _Key] = {}
    for section, key in keys:
        if setting := _SETTINGS.get(fold(key)):
            if (earlier := places.get(setting)) and earlier[0].values[earlier[1]] != section.values[key]:
                _ignore([earlier], f'`{section.name(key)}` gives the same setting')
            places[setting] = section, key
        elif fold(key) == 'enabled':
            _ignore([(section, key)], 'only `enabled` in the first OAuth object counts')
        elif section.values[key]:
            raise section.error(key, SIGN_IN)
        else:  # It switches nothing on that the gateway would have to do.
            _ignore([(section, key)], 'it is not a known key')
    return places


def _ignore(keys: Iterable[_Key], reason: str) -> None:
    for section, key in keys:
        section.warn(key, f'is ignored, because {reason}.')


def _asks_for_oauth(setting: str, value: object) -> bool:
    """Whether a setting is more than a hint, and so cannot stand beside a token."""
    if setting in (*_OPT_INS, 'grant'):
        return bool(value)
    return setting != 'client_name'


def _settings(places: _Places, variables: Variables, url: str) -> OAuthSettings:
    given = _texts(places, variables)
    is_machine = _is_machine(places, given)
    if is_machine:
        _ignore((places[it] for it in _FOR_A_BROWSER if it in places), 'client credentials need no browser')
        given = {setting: value for setting, value in given.items() if setting not in _FOR_A_BROWSER}
    elif 'client_id' in given and 'client_name' in given:
        _ignore([places['client_name']], 'a client that has an id is already registered under a name')
    _check(places, given, is_machine=is_machine)
    callback = _callback(places, given, variables.dialect, url)
    fields: dict[str, Any] = {**given, **callback, 'is_machine': is_machine}
    fields.pop('grant', None)
    fields.pop('port', None)
    if 'issuer' in given:  # The address of an issuer's metadata is the issuer with this put in (RFC 8414).
        fields['issuer'] = _WELL_KNOWN.sub('', given['issuer'])
    if 'scopes' in given:
        fields['scopes'] = tuple(given['scopes'].split())
    if given.get('resource') in ('true', 'false'):
        fields['omits_resource'] = fields.pop('resource') == 'false'
    for setting in places.keys() & _OPT_INS:
        section, key = places[setting]
        fields[setting] = bool(section.values[key] and section.flag(key))
    return OAuthSettings(**fields)


def _texts(places: _Places, variables: Variables) -> dict[str, str]:
    """The settings that are text, with their variables expanded. An empty one is left out."""
    given: dict[str, str] = {}
    for setting, (section, key) in places.items():
        if setting in ('scopes', 'audience') and isinstance(section.values[key], list):
            items = section.items(key)
            given[setting] = ' '.join(variables.expand(items, index) for index in items.values)
        elif setting == 'client_name':
            given |= _client_name(section, key, variables)
        elif setting in _OPT_INS or (setting == 'grant' and not section.values[key]):
            continue
        elif value := (variables.optional(section, key) or '').strip():
            given[setting] = value
    return given


def _client_name(section: Section, key: str, variables: Variables) -> dict[str, str]:
    """A sign-in works under any name, so a bad one is no reason to refuse the entry."""
    try:
        section.text(key)
        name = (variables.optional(section, key) or '').strip()
    except ConfigurationError as exc:
        logger.warning('%s It is ignored.', exc)
        return {}
    return {'client_name': name} if name else {}


def _is_machine(places: _Places, given: Mapping[str, str]) -> bool:
    grant = fold(given.get('grant', 'authorization_code'))
    if grant == 'authorizationcode':
        return False
    if grant != 'clientcredentials':
        remedy = 'For another grant, give the `Upstream` an `auth` object in Python.'
        raise _error(places, 'grant', f"must be 'authorization_code' or 'client_credentials'. {remedy}")
    if not given.keys() >= {'client_id', 'client_secret'}:
        raise _error(places, 'grant', 'needs a `clientId` and a `clientSecret`. Give both a value.')
    # No person sees a consent page, so nobody would notice a server that names an issuer of its own.
    if not given.keys() & {'issuer', 'token_url'}:
        raise _error(places, 'grant', 'needs an `issuer` or a `tokenUrl`, to say where the secret may go. Add one.')
    return True


def _check(places: _Places, given: Mapping[str, str], *, is_machine: bool) -> None:
    for setting in sorted(given.keys() & {'issuer', 'authorization_url', 'token_url'}):
        if not re.fullmatch(
            r'(https://[\w.:-]+|http://(localhost|127\.0\.0\.1|\[::1\])(:\d+)?)(/\S*)?', given[setting]
        ):
            raise _error(places, setting, 'is not an HTTPS address. Write it as `https://host/path`.')
    pairs = [('client_secret', 'client_id')]
    if not is_machine:
        pairs += [('token_url', 'authorization_url'), ('authorization_url', 'token_url')]
    for setting, needed in pairs:
        if setting in given and needed not in given:
            raise _error(places, setting, f'is of no use without `{needed}`. Add that, or remove this.')
    for name in parse_qs(query_of(given.get('authorization_url', ''))):
        if name in _OWN_PARAMETERS or (name == 'audience' and 'audience' in given):
            section, key = places['authorization_url']
            section.warn(key, f'has the parameter `{name}`, which is ignored, because the sign-in sets it.')


def _callback(places: _Places, given: Mapping[str, str], dialect: Dialect, url: str) -> dict[str, object]:
    """The settings that say where the browser returns to."""
    port, named, default = given.get('port'), given.get('redirect_uri'), dialect.callback
    if port and not is_port(port):
        raise _error(places, 'port', 'must be a whole number up to 65535.')
    usual_port = None
    if default and dialect.callback_has_id:
        default = with_callback_id(default, url)
        # `codex mcp add` writes a callback without a port. That of the whole file applies then, or 0 for any.
        if (file_port := urlsplit(default).port) or named:
            usual_port = str(file_port)
    uri = loopback_uri(named, port or usual_port, default)
    if uri is None and named:
        problem = 'must be on this machine and have a port, as in `http://localhost:8080/callback`.'
        raise _error(places, 'redirect_uri', problem)
    if uri and port and urlsplit(uri).port != int(port):
        _ignore([places['port']], 'the redirect URI has a port of its own')
    if 'client_id' not in given:
        return {'redirect_uri': uri}
    is_codex_key = dialect.callback_has_id and named and fold(places['redirect_uri'][1]) == 'callbackurl'
    lacks_id = is_codex_key and uri and with_callback_id(uri, url) != uri
    return {'redirect_uri': uri, 'default_redirect_uri': default, 'redirect_uri_needs_iss': bool(lacks_id)}


def _error(places: _Places, setting: str, problem: str) -> ConfigurationError:
    section, key = places[setting]
    return section.error(key, problem)
