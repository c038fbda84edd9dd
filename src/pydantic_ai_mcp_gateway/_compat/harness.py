"""Which of the harness's capabilities a run has. The harness is not a dependency, so it is never imported."""
# pyright: reportPrivateUsage=false

from __future__ import annotations

import sys
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai._run_context import get_current_run_context

from .capabilities import capabilities_of


def has_bridge(ctx: RunContext[Any]) -> bool:
    """Whether the application has given the run a `ToolBridge`."""
    return _has(ctx, 'tool_bridge', 'ToolBridge')


def moves_tools(ctx: RunContext[Any]) -> bool:
    """Whether the run offers tools through a bridge or in a sandbox, and so not by their names."""
    has_sandbox = _has(ctx, 'code_mode', 'CodeMode') or _has(ctx, 'ipython_code_mode', 'IPythonCodeMode')
    return has_sandbox or has_bridge(ctx)


def _has(ctx: RunContext[Any], module: str, name: str) -> bool:
    kind = getattr(sys.modules.get(f'pydantic_ai_harness.{module}'), name, None)
    return kind is not None and any(isinstance(capability, kind) for capability in capabilities_of(ctx))


class SpeaksForTheHarness:
    """A base for a capability. It tells PydanticAI if the harness moves the run's tools.

    PydanticAI expects the harness to say so itself, through this property, and up to 0.81 it does not. A found tool
    that has been moved is then taken for withdrawn, and refused for the rest of the conversation.
    """

    @property
    def _moves_tools_behind_its_own(self) -> bool:
        ctx = get_current_run_context()
        return ctx is not None and moves_tools(ctx)
