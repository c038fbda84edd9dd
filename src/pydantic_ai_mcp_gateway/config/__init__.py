"""Turns the configuration files of MCP clients into `Upstream`s."""

from .inputs import Input
from .loading import Config, load_config, parse_servers, read_config

__all__ = ('Config', 'Input', 'load_config', 'parse_servers', 'read_config')
