"""The two fronts behind one set of verbs. Each verb gives a `Turn`: what the person's model or client was shown."""

import asyncio
import json
import re
from collections import defaultdict
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace

import httpx
import httpx2
from fastmcp import Client
from fastmcp.client.elicitation import ElicitResult
from fastmcp.client.transports import StreamableHttpTransport
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from mcp import MCPError, types
from mcp.extensions.skills.client import verify_file
from mcp.extensions.skills.types import ListSkillsResult
from pydantic_ai import Agent, DeferredToolRequests, DeferredToolResults, ToolApproved
from pydantic_ai.messages import ModelMessagesTypeAdapter, RetryPromptPart, ToolReturnPart
from pydantic_ai.ui.vercel_ai import VercelAIAdapter
from pydantic_ai_harness import CodeMode

from pydantic_ai_mcp_gateway import GatewayError, GatewaySearch, GatewayToolset, create_gateway
from tests.combinations.application import Application, current_person
from tests.combinations.world import Heard, numbers
from tests.support.authorization import consent
from tests.support.hosting import Host
from tests.support.model import Script, search
from tests.support.scripts import answering, code


@dataclass
class Turn:
    answer: str
    """The results of the calls."""

    shown: str = field(repr=False)
    """Those, and all else that the model or the client got."""

    waits_for: str | None = None
    """'approval' or 'sign-in'."""

    question: str = ''
    pause: object = field(default=None, repr=False)
    """What the front needs to go on with a call that waits."""


@dataclass(frozen=True)
class Deps:
    """Who is calling and about what. The application looks their token up elsewhere."""

    name: str
    deal: str


def results_in(messages):
    """What a model has heard of each tool. A script's output counts for the tool that it names first."""
    parts = (part for message in messages for part in message.parts)
    results = [(it.tool_name, str(it.content)) for it in parts if isinstance(it, ToolReturnPart | RetryPromptPart)]
    return [(re.search(r'Of (\w+):|$', said)[1] if name == 'run_code' else name, said) for name, said in results]


def script_for(name, arguments):
    """It shows the model how long the value is and how it begins, or why the call has failed."""
    lines = [
        'try:',
        f'    value = str(await {name}(**{arguments!r}))',
        "    said = f'{len(value)} characters, {value[:600]}'",
        'except Exception as error:',
        '    said = str(error)[:600]',
        f"'Of {name}: ' + said",
    ]
    return code('\n'.join(lines))


def around_a_sign_in(messages):
    """The next step of a model that asks for a sign-in when it is told to, and then makes its call again."""
    heard = ' '.join(said for _, said in results_in(messages[-1:]))
    if (told := re.search(r'call `(\w+_sign_in)`', heard)) and 'check before you repeat' not in heard:
        return [(told[1], {})]
    if heard.startswith('The user is signed in'):
        calls = [call for message in messages if message.kind == 'response' for call in message.tool_calls]
        last = next(call for call in reversed(calls) if not call.tool_name.endswith('_sign_in'))
        return [(last.tool_name, last.args)]
    return []


class Model(Script):
    """Puts what it hears into the ledger. Like some providers, it may count its calls from zero in each run."""

    def __init__(self, world, steps, asks_for_sign_ins):
        super().__init__(*steps)
        self.asks_for_sign_ins = asks_for_sign_ins
        self.world = world
        self.calls = 0

    async def _respond(self, messages, info):
        self.world.record(Heard(results_in(messages[-1:])))
        if self.asks_for_sign_ins and not self.steps:
            self.steps += around_a_sign_in(messages)
        response = await super()._respond(messages, info)
        if self.world.setup.same_call_ids:
            for call in response.tool_calls:
                call.tool_call_id = f'call_{self.calls}'
                self.calls += 1
        return response


class AgentFront:
    """A `GatewayToolset`. Each run continues its person's conversation."""

    def __init__(self, setup, world):
        self.setup = setup
        self.world = world
        self.has_deps = setup.known_by not in ('variable', 'nothing')
        self.application = Application(setup, world, self._person_of)
        self.histories = defaultdict(list)
        self.stack = AsyncExitStack()
        self.site = next(numbers)

    async def start(self):
        """Start a gateway that has only the stores in common with the one before."""
        await self.stop()
        setup, application = self.setup, self.application
        hook = application.hook if setup.has_a_hook else None
        self.gateway = GatewayToolset(**application.options(), on_sign_in=setup.on_sign_in, process_tool_call=hook)
        if setup.entered:
            await self.stack.enter_async_context(self.gateway)

    async def stop(self):
        await self.stack.aclose()

    async def start_conversation(self, person):
        person.conversation += 1
        self.histories[person.name] = []

    async def search(self, person, query):
        return await self._run(person, [search(query)], query)

    async def call(self, person, *steps):
        """Each step is a call, a list of parallel calls, or something that happens meanwhile."""
        return await self._run(person, steps, 'Read or post my notes.')

    async def call_in_a_script(self, person, name, arguments, *, verdict=None):
        """Load the tool and call it under code mode, with a handler that gives the `verdict` if there is one."""
        more = [CodeMode(), *([] if verdict is None else [answering(verdict)])]
        steps = search(name), code('None'), script_for(name, arguments)  # Only a first script has its types checked.
        return await self._run(person, steps, 'Read or post my notes.', capabilities=more)

    async def call_outside_a_run(self, person, name, arguments, *, approved=False, from_page=False, with_deps=True):
        view, who = self._view(person), self._outside_a_run(person) | ({} if with_deps else {'deps': None})
        try:
            if from_page:
                upstream, _, tool = name.partition('_')
                result = await view.call_tool_for_app(tool, arguments, upstream=upstream, approved=approved, **who)
            else:
                result = await view.call(name, arguments, approved=approved, **who)
        except GatewayError as error:
            result = getattr(error, 'summary', error)
        self.world.record(Heard([(name, str(result))]))
        return Turn(str(result), str(result))

    async def answer(self, person, pause, yes, *, edit=None, from_browser=False, is_kept=True):
        messages, asked = pause
        if from_browser:
            self.histories[person.name] = [replace(it, metadata=None) for it in self.histories[person.name]]
            messages = VercelAIAdapter.load_messages(VercelAIAdapter.dump_messages(messages, sdk_version=6))
            messages = [replace(message, metadata=None) for message in messages]
        else:
            messages = ModelMessagesTypeAdapter.validate_json(ModelMessagesTypeAdapter.dump_json(messages))
        verdict = ToolApproved(override_args=edit) if edit else yes
        results = DeferredToolResults(approvals={it.tool_call_id: verdict for it in asked.approvals})
        return await self._run(person, [], None, messages, results, is_kept, asks_for_sign_ins=is_kept and not edit)

    async def abandon(self, pause):
        pass

    async def status(self, person):
        view, who = self._view(person), self._outside_a_run(person)
        return Turn('', f'{await view.status_for(**who)} {await view.list_tools(**who)}')

    async def sign_in(self, person, upstream):
        """A server that guards only calls cannot be found until it has refused one."""
        who = self._who(person) | {'user_id': self.setup.name_of(person)}
        before = await self.gateway.sign_in_status(**who)
        if self.setup.oauth == 'guards calls' and not before[upstream]:
            await self.call_outside_a_run(person, f'{upstream}_read_notes', {})
        url = await self.gateway.start_sign_in(upstream, **who, session_id='browser')
        callback = await consent(url, person.account_at(upstream))
        assert await self.gateway.finish_sign_in(callback, **who, session_id='browser') == upstream
        assert await self.gateway.sign_in_status(**who) == before | {upstream: True}
        return Turn('', '')

    async def sign_out(self, person, upstream):
        who = self._who(person) | {'user_id': self.setup.name_of(person)}
        before = await self.gateway.sign_in_status(**who)
        await self._view(person).sign_out(upstream, **who)
        assert await self.gateway.sign_in_status(**who) == before | {upstream: False}
        return Turn('', '')

    def audit_name(self, person):
        return self.setup.name_of(person) if self.setup.is_named else None

    def _person_of(self, ctx):
        if not self.has_deps:
            return current_person.get()
        return ctx.deps and self.world.people[ctx.deps.name]

    def _who(self, person):
        user_id = self.setup.name_of(person) if self.setup.known_by == 'front' else None
        return {'deps': Deps(person.name, person.deal) if self.has_deps else None, 'user_id': user_id}

    def _outside_a_run(self, person):
        """Functions are called there only if the application gives `deps` or a name."""
        return self._who(person) | ({'deps': 'a web request'} if self.setup.known_by == 'variable' else {})

    def _view(self, person):
        if self.setup.headers_by != 'front':
            return self.gateway
        return self.gateway.with_headers(self.setup.headers_of(person))

    async def _run(
        self, person, steps, prompt, paused=(), results=None, is_kept=True, asks_for_sign_ins=True, capabilities=()
    ):
        """The messages of a run that pauses join the history when it ends, so its person can do other things meanwhile."""
        history, model = self.histories[person.name], Model(self.world, steps, asks_for_sign_ins and len(steps) <= 1)
        agent = Agent(
            model,
            toolsets=[self.application.wrapped(self._view(person))],
            capabilities=[GatewaySearch(preload=self.setup.preload), *capabilities],
            output_type=[str, DeferredToolRequests],
        )
        chat = f'{self.site}.{person.conversation}' + ('' if self.setup.same_chat_ids else f'.{person.name}')
        result = await agent.run(
            prompt,
            message_history=[*history, *paused],
            deferred_tool_results=results,
            conversation_id=chat,
            **self._who(person),
        )
        answer = ' '.join(said for _, said in results_in(result.new_messages()))
        offered = [(info.instructions, info.function_tools) for info in model.requests]
        turn = Turn(answer, f'{result.new_messages_json()} {offered} {result.output}')
        if isinstance(asked := result.output, DeferredToolRequests):
            turn.pause = result.all_messages()[len(history) :], asked
            turn.waits_for = 'sign-in' if any('sign_in' in it for it in asked.metadata.values()) else 'approval'
            turn.question = f'{asked.approvals} {asked.metadata}'
        elif is_kept:
            self.histories[person.name] = result.all_messages()
        return turn


class ServedFront:
    """`create_gateway` over HTTP. Each person has one client, whose session is their conversation."""

    def __init__(self, setup, world):
        self.setup = setup
        self.world = world
        self.application = Application(setup, world, self._person_of)
        self.host = Host(None)
        self.clients, self.questions = {}, {}
        self.logs = defaultdict(list)

    async def start(self):
        """Start a gateway that has only the stores in common with the one before."""
        await self.stop()
        setup, people = self.setup, self.world.people
        claims = {
            it.name: {'client_id': 'editor', 'sub': it.subject, 'iss': f'https://{it.tenant}.example'}
            for it in people.values()
        }
        options = self.application.options()
        if setup.oauth:
            options['browser_user'] = lambda request: self.audit_name(self._person_of(request))
            options['public_url'] = 'http://127.0.0.1:1'
        self.host.server = create_gateway(
            **options,
            auth=StaticTokenVerifier(claims) if setup.known_by == 'front' else None,
            allow_unauthenticated=setup.has_no_later_request,
            forward_headers=list(setup.headers_of(people['ada'])) if setup.forwards else [],
            expose=setup.expose,
        )
        self.host.start()

    async def stop(self):
        while self.clients:
            await self.clients.popitem()[1].__aexit__(None, None, None)
        self.host.stop()

    async def start_conversation(self, person):
        if not self.setup.is_sessionless and person.name in self.clients:
            person.conversation += 1
            await self.clients.pop(person.name).__aexit__(None, None, None)

    async def search(self, person, query):
        if self.setup.expose == 'all':
            return await self.list_tools(person)
        return await self._send(person, 'discover_tools', {'query': query})

    async def list_tools(self, person):
        tools = await (await self._client(person)).list_tools()
        return Turn(' '.join(tool.name for tool in tools), str(tools))

    async def call(self, person, *steps):
        """Each step is a call, or something that happens meanwhile. Only the last call may wait."""
        turns = []
        for step in steps:
            if callable(step):
                step()
            elif self.setup.is_listed(step[0]):
                turns.append(await self._send(person, *step, step[0]))
            else:
                turns.append(
                    await self._send(person, 'execute_tool', {'tool_name': step[0], 'arguments': step[1]}, step[0])
                )
        return replace(turns[-1], answer=' '.join(it.answer for it in turns), shown=' '.join(it.shown for it in turns))

    async def list_skills(self, person):
        request = types.Request(method='skills/list', params={})
        listed = await (await self._client(person)).session.send_request(request, ListSkillsResult)
        self.skills = {skill.uri: skill for skill in listed.skills}
        return Turn(' '.join(self.skills), str(listed))

    async def read_resource(self, person, uri):
        try:
            (file,) = await (await self._client(person)).read_resource(uri)
        except MCPError as error:
            return Turn(str(error), f'{error} {error.data}')
        return Turn(file.text, str(file))

    def verify(self, uri, text):
        """Check a `SKILL.md` against the latest list, as a client does."""
        verify_file(self.skills[uri], uri, text.encode())

    async def call_without_prefix(self, person, name, arguments):
        return await self._send(person, name.partition('_')[2], arguments, name)

    async def answer(self, person, pause, yes, **_):
        name, call, answer = pause
        answer.set_result(yes)
        return await self._wait(person, name, call)

    async def abandon(self, pause):
        """Say no, since a client cannot leave while its call waits."""
        _, call, answer = pause
        if not answer.done():
            answer.set_result(False)
        await call

    async def status(self, person):
        if self.setup.expose == 'all':
            return await self.list_tools(person)
        return await self._send(person, 'discover_tools', {})

    async def sign_in(self, person, upstream):
        """Follow the link that the gateway gives. Its public address stands for a proxy, so is swapped here."""
        self.world.revoke(person, upstream)
        refusal = await self.call(person, (f'{upstream}_read_notes', {}))
        if '"url"' not in refusal.answer and self.setup.expose == 'all':
            refusal = await self._send(person, 'sign_in', {'domain': upstream})
        link = re.search(r'"url":"([^"]+)"', refusal.answer)
        assert link, refusal
        here = self.host.url.removesuffix('/mcp')
        async with httpx.AsyncClient(headers={'X-Person': person.name}, trust_env=False, verify=False) as browser:
            started = await browser.get(link[1].replace('http://127.0.0.1:1', here))
            callback = await consent(started.headers['location'], person.account_at(upstream))
            (await browser.get(callback.replace('http://127.0.0.1:1', here))).raise_for_status()
        return refusal

    async def sign_out(self, person, upstream):
        """The served gateway has no page for this, so the person revokes their grants at the CRM."""
        self.world.revoke(person, upstream)
        return Turn('', '')

    def audit_name(self, person):
        if self.setup.known_by == 'front':
            return person.subject
        return self.setup.name_of(person) if self.setup.is_named else None

    def _person_of(self, request):
        return self.world.people[request.headers['x-person']]

    async def _client(self, person):
        async def ask(message, _, params, context):
            if params.mode == 'url':
                return ElicitResult(action='decline')
            questions.put_nowait((message, answer := asyncio.get_running_loop().create_future()))
            return {} if await answer else ElicitResult(action='decline')

        async def hear(message):
            self.logs[person.name].append(message.data)

        def sign(request):
            person.requests += 1
            request.headers.update({'X-Person': person.name, **self.setup.headers_of(person)})
            if self.setup.known_by == 'front':
                request.headers['Authorization'] = f'Bearer {person.name}'
            return request

        if person.name not in self.clients:
            questions = self.questions[person.name] = asyncio.Queue()
            transport = StreamableHttpTransport(self.host.url, auth=httpx2.FunctionAuth(sign), verify=self.world.trust)
            roots = None if person.name == 'bo' else [f'file:///of-{person.name}']
            client = Client(
                transport, mode=self.setup.client_mode, elicitation_handler=ask, log_handler=hear, roots=roots
            )
            self.clients[person.name] = await client.__aenter__()
        return self.clients[person.name]

    async def _send(self, person, tool, arguments, name=''):
        """`name` is that of the upstream's tool that this calls."""
        client = await self._client(person)
        call = asyncio.create_task(client.call_tool(tool, arguments, raise_on_error=False))
        return await self._wait(person, name, call)

    async def _wait(self, person, name, call):
        asked = asyncio.create_task(self.questions[person.name].get())
        await asyncio.wait([call, asked], return_when=asyncio.FIRST_COMPLETED)
        if asked.done():
            message, answer = asked.result()
            return Turn('', message, 'approval', message, (name, call, answer))
        asked.cancel()
        answer = ' '.join(block.text for block in call.result().content)
        self.world.record(Heard([(name, answer)]))
        beside = json.dumps([call.result().structured_content, call.result().meta])
        return Turn(answer, f'{answer} {beside} {self.logs.pop(person.name, [])}')


FRONTS = {'agent': AgentFront, 'served': ServedFront}
