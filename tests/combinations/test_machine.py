"""Several users and tenants use a gateway with a random mix of options and names, while things go wrong around them.

`MACHINE_STEPS` makes the run longer, and `MACHINE_SEED` makes it another. Each mix has a seed of its own. A failure
prints that seed and the turns that led to it, and a run with that `MACHINE_SEED` begins with the same mix.
"""

import asyncio
import itertools
import logging
import os
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from random import Random

import pytest

from pydantic_ai_mcp_gateway import public
from pydantic_ai_mcp_gateway.connections import health
from tests.combinations.application import current_person
from tests.combinations.fronts import FRONTS, Turn
from tests.combinations.notebook import SAVED
from tests.combinations.oracle import WITH_NOTES, Oracle, Write
from tests.combinations.setups import Setup
from tests.combinations.world import OWN_TOOLS, World, numbers

STEPS = int(os.environ.get('MACHINE_STEPS', 1_600))
SEED = int(os.environ.get('MACHINE_SEED', 20261221))
STEPS_FOR_A_MIX = 25
TROUBLES = ['a missing scope', 'a missing scope', 'a 401', 'a 401', 'a failed listing', 'a suspension', 'an outage']
TROUBLES += ['a refusal', "a proxy's -32001", "a proxy's 504"]
CHANGES = ['deal', 'token', 'sign in', 'sign out', 'account', 'conversation', 'expiry'] * 2 + ['gateway']
MUST_HAPPEN = (
    'answers of another user',
    'approved writes by name',
    'approved writes in scripts',
    'approved writes that ran',
    'approved writes without a record',
    'edited writes that ran',
    'forged files that were refused',
    'lists under all',
    'lists under pinned',
    'log messages that reached a client',
    'reads beside a failed list of skills',
    'reads with the account of the twin',
    'second questions about the account',
    'second questions about the address',
    'second questions about the argument',
    'second questions about the header',
    'second questions about the token',
    'second questions about the variable',
    'second resumes',
    'sign-ins to a server that guards calls',
    'skills that a client verified',
    'skills that had changed',
    'skills that were loaded',
    'waits for sign-in',
    'whole results in scripts',
    'writes in scripts that nobody could approve',
    "writes of a served app's page",
    "writes of a wrapper's own",
    'writes outside a run',
    'writes that found their process as it was left',
    'writes that found their session as it was left',
    'writes that were stopped for a loss at books',
    'writes that were stopped for a loss at crm',
    'writes whose session ended with them',
    'writes with an unknown outcome',
)
"""A run that has missed one of these by chance goes on for longer, and fails if it still has not happened."""

RULES = []


def rule(weight, when=lambda setup: True):
    """Make a method one of the things that a person may do next, in the mixes for which `when` holds."""

    def register(method):
        RULES.append((method, weight, when))
        return method

    return register


@dataclass
class Waiting:
    """A post that waits for its person."""

    write: Write
    turn: Turn
    terms: dict
    standing: tuple | None
    """Who its person was then, as far as the gateway could tell. `None` if a wrapper asked about a tool that was down."""

    is_first_question: bool


class Machine:
    def __init__(self, world, caplog, tally, seed):
        self.world = world
        self.caplog = caplog
        self.tally = tally
        self.seed = seed
        self.random = Random(seed)
        self.setup = Setup.at_random(self.random)
        world.reset(self.setup)
        self.oracle = Oracle(self.setup, world, tally)
        self.require = self.oracle.require
        self.front = FRONTS[self.setup.front](self.setup, world)
        self.people = list(world.people.values())
        self.waiting = {}
        self.accounts = {}
        self.sign_ins = Counter()
        self.handles = []
        self.story = []

    async def run(self):
        self.tally['mixes'] += 1
        last_step = self.tally['steps'] + STEPS_FOR_A_MIX
        rules = [method for method, weight, when in RULES if when(self.setup) for _ in range(weight)]
        person = self.people[0]
        try:
            await self.front.start()
            for it in self.people:
                if self._chance(0.8):
                    await self._change(it, 'sign in')
            while self.tally['steps'] < last_step:
                if self._chance(0.6):
                    person = self.random.choice(self.people)
                await self.random.choice(rules)(self, person)
        except Exception as error:
            error.add_note('\n'.join([f'MACHINE_SEED={self.seed}', str(self.setup), *self.story]))
            raise
        finally:
            for waiting in self.waiting.values():
                await self.front.abandon(waiting.turn.pause)
            await self.front.stop()
            self.caplog.clear()

    @rule(3)
    async def search(self, person):
        own, trouble = OWN_TOOLS[person.tenant], self._trouble()
        turn = await self._turn(person, self.front.search, own.replace('_', ' '), trouble=trouble)
        has_known_tenants = self.setup.given_by != 'mapping' or self.setup.declares_tenant
        if self._is_calm(person, 'crm', trouble) and self.setup.lists_by_tenant and has_known_tenants:
            self.require(f'crm_{own}' in turn.answer, "another tenant's list does not steer a search", turn)

    @rule(2, lambda setup: setup.expose in ('pinned', 'all'))
    async def list_the_tools(self, person):
        await self._maybe_change(person)
        trouble = self._trouble()
        turn = await self._turn(person, self.front.list_tools, trouble=trouble)
        listed = turn.answer.split()
        self.require('crm_erase_all' not in listed, 'a guarded tool is not listed', turn)
        self.require(not self.setup.fixed or self.setup.names.secret not in turn.shown, 'no fixed argument is listed')
        if self._is_calm(person, 'crm', trouble) and self.setup.lists_by_tenant:
            self.require(f'crm_{OWN_TOOLS[person.tenant]}' in listed, "a user's own tools are listed", turn)
        has_a_way_in = {'crm_read_notes', 'sign_in', 'discover_tools'} & set(listed)
        self.require(trouble or has_a_way_in, 'a user who is not signed in can get the link', turn)
        self.tally[f'lists under {self.setup.expose}'] += 1

    @rule(2)
    async def look_at_the_status(self, person):
        await self._turn(person, self.front.status, where='a status')

    @rule(4)
    async def read(self, person):
        upstream, trouble = self._upstream(), self._trouble()
        turn = await self._call(person, f'{upstream}_read_notes', trouble=trouble)
        self.require(
            not self._is_calm(person, upstream, trouble) or re.search(r'notes \S*(of-|for anyone)', turn.answer),
            'a read is answered',
            turn,
        )
        self.handles += re.findall(r'handle ([0-9a-f]{16})', turn.answer)
        if self.handles and self._chance(0.5):
            await self._call(self.random.choice(self.people), 'read_result', {'handle': self.handles[-1]})

    @rule(5, lambda setup: setup.other == 'twin' and setup.oauth)
    async def read_at_the_twin(self, person):
        await self._change(person, self.random.choice([None, 'sign in', 'sign in', 'sign out']), 'twin')
        turn = await self._call(person, 'twin_read_notes')
        is_read = f'notes {self.accounts.get((person.name, "twin"), "twin-account")}' in turn.answer
        self.require(is_read == self._is_calm(person, 'twin'), 'each upstream at an address has its own sign-in', turn)
        self.tally['reads with the account of the twin'] += is_read

    @rule(1)
    async def export(self, person):
        upstream = self._upstream()
        turn = await self._call(person, f'{upstream}_export_report', where='a successful result')
        self.require(not self._is_calm(person, upstream) or SAVED in turn.answer, "a result's text arrives whole", turn)

    @rule(4, lambda setup: setup.skills)
    async def load_a_skill(self, person):
        """It may have changed since it was listed, or come with other words than its digest stands for."""
        has_changed = self._chance(0.3)
        self.world.edition += has_changed
        trouble = 'a forged file' if self._chance(0.2) else self._trouble()
        arguments = self.random.choice([{}, {'path': 'form.md'}])
        turn = await self._call(person, 'crm_skill_close-deals', arguments, trouble=trouble)
        self.tally['forged files that were refused'] += 'does not match the digest' in turn.answer
        if self._has_skills(person, trouble):
            is_loaded = f'edition {self.world.edition} ' in turn.answer and 'server `crm`' in turn.answer
            self.require(is_loaded, 'a skill loads as it is now, marked with its server', turn)
            self.tally['skills that were loaded'] += 1
            self.tally['skills that had changed'] += has_changed
        if self._chance(0.3):
            await self._call(person, 'crm_skill_cook-books')

    @rule(4, lambda setup: setup.skills and setup.front == 'served')
    async def read_a_served_skill(self, person):
        uri = 'skill://upstreams/crm/close-deals/SKILL.md'
        await self._turn(person, self.front.read_resource, uri.replace('close-deals', 'cook-books'))
        read = await self._turn(person, self.front.read_resource, uri)
        listed = await self._turn(person, self.front.list_skills)
        self.require('cook-books' not in listed.shown, 'a guarded skill is not listed', listed)
        if self._has_skills(person):
            self.front.verify(uri, read.answer)
            self.tally['skills that a client verified'] += 1

    @rule(1, lambda setup: setup.skills)
    async def read_while_skills_cannot_be_listed(self, person):
        self.world.edition += 1  # So that the next load lists again.
        await self._call(person, 'crm_skill_close-deals', trouble='a failed list of skills')
        turn = await self._call(person, 'crm_read_notes')
        if self._is_calm(person, 'crm'):
            self.require(re.search(r'notes \S*(of-|for anyone)', turn.answer), 'failing skills cost no tool', turn)
            self.tally['reads beside a failed list of skills'] += bool(self.world.failed_lists_of_skills)

    @rule(2)
    async def get_errors_that_quote_the_request(self, person):
        call = f'{self._upstream()}_check_setup', {'to': self.random.choice(['', 'board'])}
        turn = await self._turn(person, self.front.call, *[call] * self.random.randint(1, 2), trouble=self._trouble())
        self.tally['log messages that reached a client'] += 'Logged:' in turn.shown

    @rule(2)
    async def call_another_server_or_a_guarded_tool(self, person):
        others = [f'{self.setup.other}_read_notes'] if self.setup.other else []
        await self._call(person, self.random.choice(['wiki_ship_parcel_faq', f'{self._upstream()}_erase_all', *others]))

    @rule(1)
    async def be_refused_before_another_user_looks(self, person):
        trouble = self.random.choice(['a quota', 'a refusal'])
        await self._call(person, 'crm_read_notes', trouble=trouble)
        other = self.random.choice(self.people)
        await self.look_at_the_status(other)
        await self._call(other, 'crm_read_notes')
        if trouble == 'a quota':
            await self._change(person, 'gateway')  # So that no step waits for the pause to end.

    @rule(2, lambda setup: setup.books)
    async def crash_the_process(self, person):
        await self.post(person, 'books')
        if self._chance(0.5):
            await self.post(person, 'books', crash=True)
        else:
            await self._call(person, 'books_read_notes', {'note': f'words of-{person.name}', 'crash': True})
        await self.look_at_the_status(self.random.choice(self.people))
        await self.post(person, 'books')

    @rule(3)
    async def change(self, person):
        await self._change(person, self.random.choice(CHANGES))

    @rule(6)
    async def post(self, person, upstream=None, **more):
        """Send a write. If it waits for its person, they answer at once, or in a later step."""
        if person.name not in self.waiting:
            await self._send(self._new_write(person, upstream or self._upstream(), **more), self._trouble())
        while person.name in self.waiting and self._chance(0.85):
            await self._maybe_change(person)
            await self._answer(person, self.random.choice(['yes'] * 5 + ['edit', 'edit', 'no']), self._trouble())

    @rule(4)
    async def post_again_after_a_change(self, person):
        upstream = self._upstream()
        await self.post(person, upstream)
        await self._change(person, self.random.choice(['expiry', 'expiry', 'token', 'token', 'deal', 'account']))
        await self.post(person, upstream)
        await self.post(self.random.choice([person, *self.people]), upstream)

    @rule(5, lambda setup: setup.needs_approval)
    async def change_what_was_asked(self, person):
        if person.name not in self.waiting:
            upstream = 'books' if self.setup.deal_is_in == 'variable' else self._upstream()
            await self._send(self._new_write(person, upstream))
        await self._change(person, self.random.choice(['deal', 'account' if self.setup.oauth else 'deal', 'token']))
        for _ in range(2):
            await self._answer(person, 'yes')

    @rule(4, lambda setup: setup.oauth)
    async def sign_in_for_a_post(self, person):
        if person.name not in self.waiting:
            await self._change(person, self.random.choice([None, 'sign out']))
            await self._send(self._new_write(person, 'crm'), 'a missing scope')
            await self._answer(person, 'yes', 'a missing scope')
        await self._change(person, self.random.choice(['sign in', 'sign in', 'account']))
        await self._answer(person, 'yes')

    @rule(1, lambda setup: setup.needs_approval)
    async def post_the_same_twice(self, person):
        """Each of two equal calls has an approval of its own, even if they have one call ID."""
        if person.name not in self.waiting:
            first = self._new_write(person, 'crm')
            await self._send(first)
            await self._answer(person, 'yes', may_repeat=False)
        if person.name not in self.waiting:
            await self._send(self._new_write(person, 'crm', **first.arguments))
            await self._answer(person, 'yes', may_repeat=False)

    @rule(1)
    async def post_odd_arguments(self, person):
        is_long = self.setup.front == 'served' and self._chance(0.5)
        await self.post(person, **({'body': 'Our news. ' * 2_500} if is_long else {'ids': ''}))

    @rule(4, lambda setup: not setup.needs_approval)
    async def post_several_in_one_run(self, person):
        """The session may be lost after the first, and two writes may share a step."""
        upstream = self._upstream()
        first, second, third, last = (self._new_write(person, upstream) for _ in range(4))
        loss = self.world.expire_sessions if upstream == 'crm' else ('books_read_notes', {'crash': True})
        meanwhile = self.random.choice([[], [loss], [loss], [loss, (f'{upstream}_read_notes', {})]])
        middle = [second.call, third.call] if self.setup.front == 'agent' and self._chance(0.5) else second.call
        if self._is_calm(person, upstream):
            turn = await self._turn(person, self.front.call, first.call, *meanwhile, middle, last.call)
            self.require(last.sent_to, 'the write after a stopped one is sent', turn)

    @rule(3, lambda setup: setup.front == 'agent')
    async def read_in_a_script(self, person):
        upstream, trouble = self._upstream(), self._trouble()
        turn = await self._turn(person, self.front.call_in_a_script, f'{upstream}_read_notes', {}, trouble=trouble)
        if self._is_calm(person, upstream, trouble):
            is_whole = (
                re.search(r'\d{4} characters, notes \S*(of-|for anyone)', turn.answer) and 'was cut' not in turn.answer
            )
            self.require(
                is_whole and int(re.search(r'(\d+) characters', turn.answer)[1]) > 2_000, 'a script gets all', turn
            )
            self.tally['whole results in scripts'] += 1
        if self._chance(0.3):
            await self._turn(person, self.front.call_in_a_script, f'{upstream}_erase_all', {})

    @rule(5, lambda setup: setup.front == 'agent')
    async def post_in_a_script(self, person):
        """A handler may approve or deny it. Nothing can make the run pause."""
        upstream, trouble, verdict = self._upstream(), self._trouble(), self.random.choice([True, True, False, None])
        write = self._new_write(person, upstream)
        if verdict:
            write.agreed = self._terms(person, upstream)
        verb = partial(self.front.call_in_a_script, verdict=verdict)
        turn = await self._turn(person, verb, *write.call, trouble=trouble)
        self.require(not turn.waits_for, 'a script pauses no run', turn)
        is_calm = self._is_calm(person, upstream, trouble)
        self._check_outcome(write, turn, must_run=is_calm and (verdict or not write.needs_approval))
        self.tally['approved writes in scripts'] += bool(write.sent_to) and write.needs_approval
        self.tally['writes in scripts that nobody could approve'] += 'Do not try again' in turn.answer

    @rule(3, lambda setup: setup.front == 'agent')
    async def call_outside_a_run(self, person):
        """No wrapper sees such a call, so only the upstream's own rule asks about it."""
        upstream, trouble, approved = self._upstream(), self._trouble(), self._chance(0.7)
        verb = partial(self.front.call_outside_a_run, approved=approved, from_page=self._chance(0.5))
        if self._chance(0.4):
            name = f'{upstream}_{self.random.choice(["read_notes", "check_setup", "erase_all"])}'
            await self._turn(person, verb, name, {}, trouble=trouble, is_outside_a_run=True)
            return
        write = self._new_write(person, upstream)
        write.needs_approval = self.setup.approval is not None and not approved
        turn = await self._turn(person, verb, *write.call, trouble=trouble, is_outside_a_run=True)
        self._check_outcome(write, turn, must_run=self._is_calm(person, upstream, trouble) and not write.needs_approval)
        self.tally['writes outside a run'] += bool(write.sent_to)

    @rule(1, lambda setup: (setup.front, setup.known_by, setup.headers_by) == ('agent', 'front', 'gateway'))
    async def forget_the_deps(self, person):
        verb = partial(self.front.call_outside_a_run, with_deps=False)
        await self._turn(person, verb, 'crm_read_notes', {}, is_outside_a_run=True)

    @rule(5, lambda setup: setup.front == 'served' and setup.pages)
    async def call_from_a_served_page(self, person):
        """A host passes on the name that the page's own server has for the tool, and does not say which page asks."""
        await self._turn(person, self.front.call_without_prefix, 'crm_erase_all', {})
        if person.name in self.waiting:
            return
        write = self._new_write(person, 'crm')
        turn = await self._turn(person, self.front.call_without_prefix, *write.call, write=write)
        is_taken = bool(write.sent_to or turn.waits_for or 'session' in turn.answer)
        self.require(self.setup.expose != 'search' or not is_taken, "a model's tool goes by `execute_tool`", turn)
        if self.setup.has_a_served_page and self._is_calm(person, 'crm'):
            self.require(is_taken, "a page's write is taken", turn)
        self.tally["writes of a served app's page"] += is_taken
        await self._answer(person, 'yes')

    @rule(2, lambda setup: setup.front == 'agent' and setup.needs_approval and setup.is_named)
    async def answer_for_another_user(self, person):
        """The application hands one user's paused run to another, who may have the same name in another tenant."""
        if person.name in self.waiting:
            return
        await self._send(self._new_write(person, self._upstream()))
        waiting = self.waiting.get(person.name)
        if waiting and waiting.turn.waits_for == 'approval':
            other = self.random.choice([it for it in self.people if it is not person])
            verb = partial(self.front.answer, from_browser=self._chance(0.5), is_kept=False)
            await self._turn(other, verb, waiting.turn.pause, True, where=None)
            self.tally['answers of another user'] += 1

    def _new_write(self, person, upstream, **more):
        arguments = more | {'note': f'{upstream}-note-{next(numbers)}-of-{person.name}', 'to': 'board'} | more
        if self.setup.fixed and self.setup.deal_is_in == 'argument':
            arguments[self.setup.names.deal] = "the model's"
        write = Write(person, upstream, arguments, self.setup.needs_approval, asked_by=replace(person))
        self.oracle.writes[arguments['note']] = write
        return write

    async def _send(self, write, trouble=None):
        turn = await self._turn(write.person, self.front.call, write.call, trouble=trouble, write=write)
        is_calm = self._is_calm(write.person, write.upstream, trouble)
        self._check_outcome(write, turn, must_run=is_calm and not write.needs_approval)
        self.tally["writes of a wrapper's own"] += self.setup.wrapper_posts and 'team' in write.sent_to

    async def _answer(self, person, reply, trouble=None, may_repeat=True):
        """Approve, approve with an edit, deny, or come back from a sign-in."""
        if (waiting := self.waiting.pop(person.name, None)) is None:
            return
        write = waiting.write
        edit = None
        is_agent = self.setup.front == 'agent'
        is_approval = reply != 'no' and waiting.turn.waits_for == 'approval'
        if is_approval and reply == 'edit' and is_agent:
            write.agreed = None  # From here on, the model's own note must not be posted.
            write = self._new_write(person, write.upstream)
            edit = write.arguments
        if is_approval:
            write.agreed = waiting.terms
        terms = self._terms(person, write.upstream)
        changes = [what for what, value in waiting.terms.items() if terms.get(what) != value]
        from_browser = is_agent and self._chance(0.4)
        verb = partial(self.front.answer, edit=edit, from_browser=from_browser)
        turn = await self._turn(person, verb, waiting.turn.pause, reply != 'no', trouble=trouble, write=write)
        self.require(not (edit and turn.waits_for), 'a second pause does not lose an edit', turn)

        # A 401 during the turn may have changed the token too.
        has_same_terms = waiting.terms == self._terms(person, write.upstream)
        is_unchanged = has_same_terms and waiting.standing == self._standing(person)
        is_calm = self._is_calm(person, write.upstream, trouble)
        is_edited = edit or self.setup.wrapper == 'posts before'  # Such a call fails instead, and says why.
        if is_approval and is_unchanged:
            self.require(turn.waits_for != 'approval', 'a call that is unchanged is not asked about again', turn)
            self.tally['approved writes that ran'] += bool(write.sent_to)
            self.tally['approved writes by name'] += bool(write.sent_to) and self.setup.is_listed(write.call[0])
            self.tally['approved writes without a record'] += bool(write.sent_to) and from_browser
            self.tally['edited writes that ran'] += bool(write.sent_to and edit)
        elif is_approval and changes and is_calm and is_agent and waiting.is_first_question and not is_edited:
            is_asked = turn.waits_for == 'approval' and (from_browser or 'changed' in turn.question)
            self.require(
                is_asked or write.sent_to or 'session' in turn.answer, 'a changed call is asked about again', turn
            )
        if is_approval and turn.waits_for == 'approval':
            self.tally.update(f'second questions about the {what}' for what in changes)
        self._check_outcome(write, turn, must_run=is_approval and is_unchanged and is_calm)

        if is_agent and is_approval and write.sent_to and may_repeat and self._chance(0.3):
            verb = partial(self.front.answer, edit=edit, from_browser=self._chance(0.4), is_kept=False)
            await self._turn(person, verb, waiting.turn.pause, True)
            self.tally['second resumes'] += 1

    def _check_outcome(self, write, turn, must_run):
        """The oracle has judged already whether a write could be stopped for a lost session."""
        self.require(turn.waits_for or turn.answer, 'someone is told what became of a write', turn)
        self.require(write.sent_to or 'posted' not in turn.answer, 'a write that is reported has run', turn)
        if must_run and 'ids' not in write.arguments:  # An argument of the wrong type may be refused.
            promise = 'an approved write runs' if write.needs_approval else 'a write that needs no approval runs'
            self.require(write.sent_to or 'session' in turn.answer, promise, turn)
        if write.is_outcome_lost:
            self.require('may have run' in turn.answer, 'a write whose answer is lost has an unknown outcome', turn)
            self.tally['writes with an unknown outcome'] += 1

    async def _maybe_change(self, person):
        if self._chance(0.4):
            await self._change(person, self.random.choice(CHANGES))

    async def _change(self, person, change, upstream='crm'):
        self.story.append(f'{person.name}: change {change!r}')
        if change in ('deal', 'token') and self.setup.can_change:
            person.deals += change == 'deal'
            person.tokens += change == 'token'
            self._allow_loss_for(person, change)
        elif change == 'expiry':
            self.world.actor = person
            self.world.expire_sessions()
        elif change == 'conversation' and person.name not in self.waiting:
            await self.front.start_conversation(person)
        elif change == 'gateway':
            while self.setup.front == 'served' and self.waiting:
                await self._answer(self.world.people[next(iter(self.waiting))], 'no')
            await self.front.start()
            self.oracle.end_sessions()
            self.world.failed_lists_of_skills = 0
            for it in WITH_NOTES:
                self.oracle.allow_loss(it)
        elif change in ('sign in', 'sign out', 'account') and self.setup.oauth:
            person.accounts += change == 'account'
            self.sign_ins[person.name] += 1
            self.oracle.allow_loss(upstream, person)
            verb = self.front.sign_out if change == 'sign out' else self.front.sign_in
            await self._turn(person, verb, upstream, is_outside_a_run=self.setup.front == 'agent')
            self.accounts.pop((person.name, upstream), None)
            if change != 'sign out':
                self.accounts[person.name, upstream] = person.account_at(upstream)
                self.tally[f'sign-ins to a server that {self.setup.oauth}'] += 1

    def _allow_loss_for(self, person, change):
        """A new address is a new server. New headers may cost a session only where no name says whose it is."""
        setup = self.setup
        is_in_headers = setup.token_is if change == 'token' else setup.deal_is_in == 'header'
        for upstream in WITH_NOTES:
            is_in_address = getattr(setup.names, change) in setup.address_of(person, upstream)
            if is_in_address or (is_in_headers and (not setup.is_named or setup.is_shared(upstream))):
                self.oracle.allow_loss(upstream, person)

    def _allow_losses_of_a_turn(self, person, sent_as, trouble):
        """`sent_as` is the person as they were when their request began."""
        if trouble == 'an outage':
            self.oracle.allow_loss('crm', person)
        for change in ('token', 'deal'):
            if getattr(person, change) != getattr(sent_as, change):
                self._allow_loss_for(person, change)
        if self.setup.max_processes == 1:
            self.oracle.allow_loss('books')
        if self.setup.headers_by == 'auth object' and not self.setup.is_named:
            self.oracle.allow_loss('crm', person)  # Nothing shows that the next run is this person's too.

    async def _call(self, person, name, arguments=None, **options):
        return await self._turn(person, self.front.call, (name, arguments or {}), **options)

    async def _turn(
        self,
        person,
        verb,
        *arguments,
        trouble=None,
        write=None,
        is_outside_a_run=False,
        where='what a model or a client gets',
    ):
        """Take one step as this person, with trouble for its length, and check all that came of it."""
        world, oracle = self.world, self.oracle
        self.tally['steps'] += 1
        name = f'{verb.func.__name__} {verb.keywords}' if isinstance(verb, partial) else verb.__name__
        what = write.call if write else arguments
        self.story.append(f'{person.name}: {name} {str(what)[:400]}, with {trouble or "no trouble"}')
        person.requests += 1
        current_person.set(person)
        world.actor, world.trouble = person, trouble
        before = replace(person)
        try:
            async with asyncio.timeout(60):
                turn = await verb(person, *arguments)
        except Exception as error:
            self.require(False, f'a run does not end with {type(error).__name__}', error)
            raise
        world.trouble = None
        self.story.append(f'    {turn.waits_for or turn.answer[:300]}')

        # What went wrong in this turn may cost a session at once, or only in the next turn.
        sent_as = write.asked_by if write and self.setup.forwards else before
        self._allow_losses_of_a_turn(person, sent_as, trouble)
        oracle.check_ledger(before, is_outside_a_run)
        self._allow_losses_of_a_turn(person, sent_as, trouble)
        if not self.setup.entered:
            oracle.end_sessions()
        oracle.check_consent_pages()
        records = [it for it in self.caplog.records if it.name.startswith('pydantic_ai_mcp_gateway')]
        self.caplog.clear()
        oracle.check_log(records, self.front.audit_name(person))
        if where:
            oracle.check_shown(person, turn.shown, where)
        if write and turn.waits_for:
            self._keep_waiting(write, turn, trouble)
        return turn

    def _keep_waiting(self, write, turn, trouble):
        person = write.person
        terms = self._terms(person, write.upstream)
        is_asked_blindly = self.setup.wrapper == 'asks' and trouble in ('a failed listing', 'a suspension', 'an outage')
        standing = None if is_asked_blindly else self._standing(person)
        self.waiting[person.name] = Waiting(write, turn, terms, standing, is_first_question=write.agreed is None)
        self.tally[f'waits for {turn.waits_for}'] += 1
        if turn.waits_for == 'approval':
            self.require(write.needs_approval, 'nobody is asked without a rule', turn)
            self.require(write.arguments['note'] in turn.question, 'a question shows every argument', turn)

    def _terms(self, person, upstream):
        account = self.accounts.get((person.name, upstream))
        return self.setup.terms_of(person, upstream) | ({'account': account} if account else {})

    def _standing(self, person):
        """A gateway cannot see whether a new sign-in is to the same account, or what a hook makes of new `deps`."""
        deps = person.deal if self.setup.has_a_hook else None
        return self.sign_ins[person.name], self.setup.stand_in_for_a_name(person), deps

    def _is_calm(self, person, upstream, trouble=None):
        """Whether nothing is in the way of a call."""
        if upstream == 'books':
            return True
        return trouble is None and (not self.setup.oauth or (person.name, upstream) in self.accounts)

    def _has_skills(self, person, trouble=None):
        """Whether nothing is in the way of a skill. After a failed list, the gateway waits before it asks again."""
        return self._is_calm(person, 'crm', trouble) and not self.world.failed_lists_of_skills

    def _upstream(self):
        return 'books' if self.setup.books and self._chance(0.4) else 'crm'

    def _trouble(self):
        return self.random.choice(TROUBLES) if self._chance(0.3) else None

    def _chance(self, probability):
        return self.random.random() < probability


@pytest.mark.filterwarnings('ignore:.*no return schema')
async def test_no_mix_of_options_and_events_breaks_a_promise(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(public, 'is_public', lambda address: address == '127.0.0.1')
    monkeypatch.setattr(health, '_FIRST_DELAY', 0)  # A server is tried again at once, so no step waits for a clock.
    # The SDK refuses a user's sixth sign-in in five minutes, and a whole mix takes a second.
    monkeypatch.setattr('mcp.client.oauth._token_state._MAX_AUTHORIZATIONS', 100)
    caplog.set_level(logging.DEBUG, 'pydantic_ai_mcp_gateway')
    tally, seeds = Counter(), itertools.count(SEED)

    def not_yet_tried():
        return [event for event in MUST_HAPPEN if not tally[event]]

    with World(tmp_path) as world:
        while tally['steps'] < (3 * STEPS if not_yet_tried() else STEPS):
            await Machine(world, caplog, tally, next(seeds)).run()
    print(dict(sorted(tally.items())))
    assert not_yet_tried() == []
