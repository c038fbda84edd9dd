"""Turns the configuration files of MCP clients into `Upstream`s.

A file is trusted: it names programs to run and variables to send. Reading one starts nothing and uses no network. A
restriction or a credential that cannot be applied is an error, never ignored.
"""

from ..oauth.settings import OAuthSettings
from .inputs import Input
from .loading import Config, OnError, load_config, parse_servers, read_config

__all__ = ('Config', 'Input', 'OAuthSettings', 'OnError', 'load_config', 'parse_servers', 'read_config')
