"""Keeps a run's connections open between steps.

At every step at which a toolset factory returns a new object, PydanticAI exits the old toolset and only then enters
the new one. The old one therefore parks its hold here, and the new one takes it over.
"""

from __future__ import annotations

import asyncio
import copy
from dataclasses import dataclass
from typing import Any

from ..connections import Pool
from ..core.gateway import Gateway

_SECONDS_TO_CLAIM = 1.0


@dataclass
class Lease:
    """A run's hold on a gateway's connections, and what the run has resolved once."""

    gateway: Gateway
    pool: Pool
    run_memo: dict[str, Any]

    async def release(self) -> None:
        """Give the hold up."""
        await self.gateway.connections.release(self.pool)


_parked: dict[tuple[str | None, tuple[str, ...]], tuple[Lease, asyncio.Task[None]]] = {}


async def acquire(gateway: Gateway, run_id: str | None) -> Lease:
    """Hold the gateway's connections for a run, taking over from the toolset of the step before."""
    earlier, timer = _parked.pop((run_id, tuple(gateway.upstreams)), (None, None))
    if earlier is None or timer is None:
        return Lease(gateway, gateway.connections.hold(), {})
    timer.cancel()
    run_memo = earlier.run_memo if earlier.gateway.routers is gateway.routers else {}
    if not gateway.connections.is_held:
        # A factory has built a new gateway. Connections and lists are keyed by server and user, so they carry over.
        gateway = copy.copy(gateway)
        gateway.connections, gateway.catalog = earlier.gateway.connections, earlier.gateway.catalog
    lease = Lease(gateway, gateway.connections.hold(), run_memo)
    await earlier.release()
    return lease


async def park(lease: Lease, run_id: str | None) -> None:
    """Leave the hold for the next step's toolset. If the factory gives none, it is released shortly."""
    key = run_id, tuple(lease.gateway.upstreams)
    if key in _parked:
        return await lease.release()

    async def expire() -> None:
        try:
            await asyncio.sleep(_SECONDS_TO_CLAIM)
        finally:
            if key in _parked and _parked[key][0] is lease:
                del _parked[key]
                await lease.release()

    _parked[key] = lease, asyncio.create_task(expire())


async def release_parked(run_id: str | None) -> None:
    """Release at once whatever a run that has ended left unclaimed."""
    for key in [key for key in list(_parked) if key[0] == run_id]:
        lease, timer = _parked.pop(key)
        timer.cancel()
        await lease.release()
