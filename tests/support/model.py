"""The scripted model, and short ways to run an agent with it."""

import asyncio
import inspect
import json
from dataclasses import dataclass, field

import psutil
from pydantic_ai import Agent, RunContext
from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart, ToolReturnPart
from pydantic_ai.models.function import DeltaToolCall, FunctionModel
from pydantic_ai.models.test import TestModel
from pydantic_ai.usage import RunUsage

from pydantic_ai_mcp_gateway import GatewaySearch
from tests.support.wrappers import WRAPPING


@dataclass
class User:
    name: str = 'ada'
    token: str = ''


def user_header(ctx):
    return {'X-User': ctx.deps.name}


def context(name='ada', token='', **fields):
    return RunContext(deps=User(name, token), model=TestModel(), usage=RunUsage(), **fields)


def search(*queries):
    return call('search_tools', queries=list(queries))


def call(tool, /, **arguments):
    return (tool, arguments)


def use(tool, /, **arguments):
    """The two steps that find a tool by its name and call it."""
    return search(tool), call(tool, **arguments)


class Script(FunctionModel):
    """Each step is a call, a list of parallel calls, or a function to run before the next step."""

    def __init__(self, *steps):
        super().__init__(self._respond, stream_function=self._stream)
        self.steps, self.requests = list(steps), []

    async def _next(self, info):
        self.requests.append(info)
        while self.steps and callable(self.steps[0]):
            if inspect.isawaitable(done := self.steps.pop(0)()):
                await done
        step = self.steps.pop(0) if self.steps else []
        return step if isinstance(step, list) else [step]

    async def _respond(self, messages, info):
        return ModelResponse(parts=[ToolCallPart(*one) for one in await self._next(info)] or [TextPart('done')])

    async def _stream(self, messages, info):
        calls = await self._next(info)
        yield {n: DeltaToolCall(name, json.dumps(arguments)) for n, (name, arguments) in enumerate(calls)} or 'done'


@dataclass
class Outcome:
    result: object
    requests: list = field(default_factory=list)

    @property
    def parts(self):
        parts = (part for message in self.result.new_messages() for part in message.parts)
        return [part for part in parts if isinstance(part, ToolReturnPart)]

    @property
    def searches(self):
        return [part.content for part in self.parts if part.tool_name == 'search_tools']

    @property
    def found(self):
        return [[match['name'] for match in search['discovered_tools']] for search in self.searches]

    @property
    def answers(self):
        return [part.content for part in self.parts if part.tool_name != 'search_tools']

    @property
    def history(self):
        return self.result.all_messages()

    def shown(self, step):
        """The tools that the model could see at a step."""
        parameters = self.requests[step].model_request_parameters
        return [tool.name for tool in parameters.function_tools if parameters.visibility_of(tool.name) != 'withheld']

    def definition(self, name, step=-1):
        return next(tool for tool in self.requests[step].function_tools if tool.name == name)


def agent_with(*toolsets, **options):
    capabilities = [*options.pop('capabilities', [GatewaySearch()]), *WRAPPING.capabilities()]
    return Agent(deps_type=User, toolsets=WRAPPING.toolsets(toolsets), capabilities=capabilities, **options)


async def run(target, *steps, user='ada', prompt='Go.', **options):
    """Run the steps on an agent, or on a new agent around a toolset."""
    agent, model = target if isinstance(target, Agent) else agent_with(target), Script(*steps)
    deps = user if isinstance(user, User) else User(user)
    return Outcome(await agent.run(prompt, model=model, deps=deps, **options), model.requests)


async def eventually(condition, seconds=20):
    """Wait for something that another thread or process does."""
    async with asyncio.timeout(seconds):
        while not (await value if inspect.isawaitable(value := condition()) else value):
            await asyncio.sleep(0.02)


def events(log, kind):
    """What a `small_stdio` server has recorded."""
    lines = log.read_text().splitlines() if log.exists() else []
    return [line.partition(' ')[2] for line in lines if line.partition(' ')[0] == kind]


def is_running(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
