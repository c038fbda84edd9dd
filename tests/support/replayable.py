"""For durable runs: a scripted model, and a way to have a step retried."""

from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel


def replayable(*steps, on_request=lambda step, info: None):
    """A model that keeps no state: the history says which step is next."""

    def respond(messages, info):
        step = sum(message.kind == 'response' for message in messages)
        on_request(step, info)
        return ModelResponse(parts=[ToolCallPart(*steps[step]) if step < len(steps) else TextPart('done')])

    return FunctionModel(respond)


def fail_after_first_call():
    """A hook that makes the engine retry a step whose call has gone through."""
    results = []

    async def hook(ctx, call_tool, name, args):
        results.append(await call_tool(name, args))
        if len(results) == 1:
            raise OSError('The worker lost its disk.')
        return results[-1]

    return hook
