"""A scripted model for durable runs, which keeps no state: the history says which step is next."""

from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import FunctionModel


def replayable(*steps, on_request=lambda step, info: None):
    def respond(messages, info):
        step = sum(message.kind == 'response' for message in messages)
        on_request(step, info)
        return ModelResponse(parts=[ToolCallPart(*steps[step]) if step < len(steps) else TextPart('done')])

    return FunctionModel(respond)
