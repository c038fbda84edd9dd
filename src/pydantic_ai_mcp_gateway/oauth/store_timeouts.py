"""Bounds the wait for an `OAuthApp`'s store, so that one that hangs does not hold up a search for ever."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

from mcp.client.oauth import OAuthError, OAuthUnavailableError

T = TypeVar('T')

_WAIT = 5.0


async def without_hanging(access: Awaitable[T]) -> T:
    """Wait for something that uses a token store.

    Raises:
        OAuthUnavailableError: The store has failed, or has not answered in time.
    """
    try:
        async with asyncio.timeout(_WAIT):
            return await access
    except OAuthError:
        raise
    except TimeoutError:
        raise OAuthUnavailableError('The OAuth store is not answering', reason='store_failed') from None
    except Exception as exc:
        raise OAuthUnavailableError(f'The OAuth store failed with {type(exc).__name__}', reason='store_failed') from exc
