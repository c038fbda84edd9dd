"""What the application's own guards see of a tool call: its wrapper toolsets, and its capabilities' tool hooks.

They judge a call before the gateway gets it, by the definition that its step was offered. So they must be given the
arguments as they will be sent, and a call must not go on if that definition turns out to be wrong.
"""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from pydantic_core import SchemaValidator, core_schema

from ...caller import Caller
from ...catalog import CatalogTool
from ...core.approvals import Approval, final_arguments, open_question
from ...core.storage.ledger import Ledger
from ...core.views import PermittedTool
from ...schemas.arguments import repair_arguments

ANY_ARGUMENTS = SchemaValidator(core_schema.dict_schema(core_schema.str_schema(), core_schema.any_schema()))
ONLY_JUST_LOADED = 'has not run, because its definition has only just been loaded. Call it again.'


@dataclass(slots=True, eq=False, repr=False)
class OfferedTool:
    """A tool as it was offered in one step. It repairs the model's arguments before any guard sees them.

    It travels as the tool's `args_validator`, because that is the one part that every wrapper keeps.
    """

    name: str
    found: PermittedTool | None
    """`None` for a stand-in, which is offered while the real definition cannot be had."""

    ledger: Ledger
    shown_schema: dict[str, Any] | None = None
    """The parameters as the model was shown them. A wrapper may have changed them, and expects its own kind."""

    validated: list[dict[str, Any]] = field(default_factory=list[dict[str, Any]])
    """The arguments of the step's calls before any wrapper had them: the model's, or a person's edit of those."""

    @property
    def keeper(self) -> tuple[Ledger, Caller] | None:
        """Where a question about a call is noted, and for whom."""
        return self.found and (self.ledger, self.found.view.route.caller)

    def validate_json(self, text: str | bytes | bytearray, **options: Any) -> dict[str, Any]:
        """Parse and repair a model's arguments."""
        return self._noted(ANY_ARGUMENTS.validate_json(text, **options))

    def validate_python(self, given: Any, **options: Any) -> dict[str, Any]:
        """Repair a model's arguments."""
        return self._noted(ANY_ARGUMENTS.validate_python(given, **options))

    def _noted(self, given: dict[str, Any]) -> dict[str, Any]:
        arguments = self.repaired(given)
        self.validated.append(deepcopy(arguments))
        return arguments

    def is_outdated_by(self, current: CatalogTool) -> bool:
        """Whether a guard might have come to another verdict on the current definition."""
        if self.found is None:
            return True
        offered = self.found.tool
        if offered.sent == current.sent:
            return False
        before, now = _hints(offered), _hints(current)
        # A guard that has let a write pass would let the same call pass as a read.
        return now not in (before, before | {'read_only_hint': True})

    async def approval(self, arguments: dict[str, Any]) -> Approval:
        """What a person agrees to, when a guard or a hook asks them about this call."""
        if self.found is None:
            return Approval(unrecorded='lost')  # Nothing says what the call would have carried.
        question = await open_question(self.found, await final_arguments(self.found, arguments), None)
        assert question is not None
        return question.approval

    def repaired(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """The arguments as a guard gets them."""
        if self.found is None:
            return arguments
        tool = self.found.tool
        if self.shown_schema is not None and self.shown_schema != tool.for_provider()['inputSchema']:
            repaired = repair_arguments(self.shown_schema, arguments, keep_blanks=not tool.read_only)
        else:
            aliases = tool.aliases or {}  # A guard knows the parameters by the names that the model was shown.
            repaired = {aliases.get(name, name): value for name, value in tool.arguments(arguments).items()}
        # A guard may rely on a key that the model has sent, so what is to be left out goes only later.
        return {**arguments, **repaired} if repaired.keys() <= arguments.keys() else repaired


def _hints(tool: CatalogTool) -> dict[str, Any]:
    annotations = tool.definition().annotations
    return {} if annotations is None else annotations.model_dump(exclude_none=True)


def set_by_hooks(args: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The arguments that differ from those which the hooks were given."""
    return {name: value for name, value in args.items() if name not in given or given[name] != value}
