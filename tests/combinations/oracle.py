"""The promises, checked from the ledger and from what each person was shown. It imports none of the gateway."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

from tests.combinations.world import TENANTS, Expired, Heard, Person, marks_in, numbers, sender_of

WITH_NOTES = ('crm', 'twin', 'books')


@dataclass
class Write:
    """One post that a person's model, client or page has asked for."""

    person: Person
    upstream: str
    arguments: dict
    needs_approval: bool

    asked_by: Person
    """Its person as they were when it was first sent to the gateway."""

    agreed: dict | None = None
    """The terms of the question to which its person has said yes."""

    sent_to: list = field(default_factory=list)
    """Its recipients so far. The application's hook or wrapper may add one."""

    is_outcome_lost: bool = False

    @property
    def call(self):
        return f'{self.upstream}_post_note', self.arguments


@dataclass
class Work:
    """What one person has built up at one upstream, for as long as they may count on it."""

    note: str | None = None
    """Their latest write, unless they have been told since that it is gone."""

    session: str | None = None
    may_be_lost: bool = False
    """Something has happened that can end a session, and that no write has met yet."""

    writers: dict = field(default_factory=dict)
    """The session of each conversation's latest write, or `None` once it is lost. Each is told for itself."""


class Oracle:
    """Remembers what one gateway's users have asked for, have agreed to, and have left in sessions."""

    def __init__(self, setup, world, tally):
        self.setup = setup
        self.world = world
        self.tally = tally
        self.writes = {}
        self.work = defaultdict(Work)
        self.owners = {}
        self.conversations = {}

    def require(self, holds, promise, *evidence):
        assert holds, f'Broken: {promise}.\n{str(evidence)[:3_000]}'

    def check_shown(self, person, shown, where):
        """Nothing of another user's or tenant's, and no secret."""
        for upstream in filter(self.setup.is_shared, WITH_NOTES):
            shown = re.sub(rf'{upstream}-note-\d+-of-\w+', '', shown)
        for mark in marks_in(shown) - {person.name, person.tenant}:
            before = re.search(rf'([a-zA-Z]+)[\W\d]*of-{mark}', shown)
            self.require(False, f"{where} holds no one else's {before[1]}", shown[max(before.start() - 300, 0) :])
        self.check_no_secret(shown, where)
        self.require('forgery' not in shown, f'{where} holds no file that differs from its digest', shown)

    def check_no_secret(self, shown, where):
        for secret in re.finditer(r'secret-([a-z_]+)', shown):
            self.require(False, f'{where} holds no secret {secret[1]}', shown[max(secret.start() - 300, 0) :])
        for token in re.findall(r'test_(?:access|refresh)_token_\w+|(?:access|refresh)-[0-9a-f]{16}', shown):
            self.require(False, f'{where} holds no OAuth token', token)

    def check_log(self, records, user):
        for record in records:
            self.check_no_secret(f'{record.getMessage()} {getattr(record, "arguments", "")}', 'the log')
            if record.name.endswith('.audit') and record.outcome != 'cancelled':
                self.require(record.user == user, 'the audit log names the user', user, record.getMessage())

    def check_consent_pages(self):
        """A server that names the scope in its challenge is not asked for all that it has."""
        asked = self.world.crms[self.setup.era, 'guards calls'].asked
        while asked:
            scopes = set(asked.pop().get('scope', '').split())
            self.require({'read'} <= scopes <= {'read', 'write'}, 'a sign-in asks for what was demanded', scopes)

    def check_ledger(self, actor, is_outside_a_run=False):
        """Check all that has happened since the last turn. Only `actor` has made calls, as they were when it began."""
        for event in self.world.events():
            if isinstance(event, Expired):
                self._lose(event.sessions)
            elif isinstance(event, Heard):
                self._check_results(event.results, actor, is_outside_a_run)
            elif event.upstream == 'wiki':
                sent = f'{event.headers} {event.params}'
                self.require(not re.search('secret-|login-', sent), 'a typed server gets no header of ours', sent)
            elif event.upstream == 'vault':
                has_token = 'secret-vault' in event.headers.get('authorization', '')
                self.require(has_token, 'no request goes without its token', event)
            else:
                self._check_request(event)
                if event.method == 'tools/call':
                    self._check_call(event, actor, is_outside_a_run)
                elif event.method in ('skills/list', 'resources/read'):
                    self._check_skill_request(event, actor)

    def allow_loss(self, upstream, person=None):
        """Something has happened for which the gateway may replace a session of this person's, or of anyone's."""
        for (name, at, _), work in self.work.items():
            if at == upstream and (person is None or name == person.name or self.setup.is_shared(upstream)):
                work.may_be_lost = True

    def end_sessions(self):
        """The application has ended the sessions itself, so nobody counts on them any longer."""
        for work in self.work.values():
            work.note = None

    def _lose(self, sessions):
        for work in self.work.values():
            work.may_be_lost |= work.session in sessions

    def _place(self, person, upstream, is_outside_a_run):
        """Whose state a call works on: a person's at an upstream, in one conversation or with `None` in all."""
        setup = self.setup
        is_a_stranger = setup.known_by in ('context', 'variable')
        if setup.has_no_later_request or (is_outside_a_run and is_a_stranger):
            return person.name, upstream, f'a conversation of one call, {next(numbers)}'
        if setup.is_sessionless and not setup.is_named:
            return person.name, upstream, setup.stand_in_for_a_name(person)
        is_one_user = setup.is_named or (setup.known_by == 'nothing' and setup.front == 'agent') or setup.forwards
        if is_one_user and (setup.is_shared(upstream) or upstream == 'books' or setup.scope == 'user'):
            return person.name, upstream, None
        return person.name, upstream, 'outside a run' if is_outside_a_run else person.conversation

    def _check_request(self, request):
        setup, name = self.setup, sender_of(request.headers)
        is_call = request.method in ('tools/call', 'resources/read')
        if request.upstream != 'books' and setup.headers_by and (is_call or setup.headers_by != 'hook'):
            needed = setup.headers_of(self.world.people[name or 'ada'])
            has_all = {it.lower() for it in needed} <= set(request.headers)
            self.require(has_all, f'no request goes without the headers that the {setup.headers_by} gives', request)
        if name:
            self.require(
                marks_in(request) <= {name, TENANTS[name], *marks_in(request.found)},
                "a request is one person's",
                request,
            )
        self.require(
            (request.account or request.upstream).startswith(request.upstream), 'a sign-in is for one upstream', request
        )
        if name and request.session:
            self._check_owner(request, name)

    def _check_owner(self, request, name):
        owner = name
        if self.setup.is_shared(request.upstream):
            has_settings = request.upstream == 'books' or self.setup.given_by != 'mapping' or self.setup.declares_tenant
            owner = TENANTS[name] if has_settings else 'all'
        kind = 'process' if request.upstream == 'books' else 'session'
        self.require(self.owners.setdefault(request.session, owner) == owner, f'a {kind} has one owner', request)

    def _check_call(self, request, actor, is_outside_a_run):
        place = self._place(actor, request.upstream, is_outside_a_run)
        sent = f'{request.address} {request.headers} {request.arguments} {request.account}'
        self.require(marks_in(sent) <= {actor.name, actor.tenant}, "a call carries only what is its caller's", request)
        is_slip = self.setup.guard not in ('erase_*', 'allow')
        promise = 'a slip in a rule guards the tool that was meant' if is_slip else 'a denied tool is not called'
        self.require(request.params['name'] != 'erase_all', promise, request)
        if request.session:
            self._check_owner(request, actor.name)
            if self.setup.is_named and not self.setup.is_shared(request.upstream):
                first = self.conversations.setdefault(request.session, place[2])
                self.require(first == place[2], 'a session serves one conversation', request)
        if request.params['name'] == 'post_note' and request.session:
            self.work.setdefault(place, Work())  # For all that its sender knows, even a failed write has run.
        if request.params['name'] == 'post_note' and request.ran:
            self._check_write(request, actor, set(re.findall(r'[\w-]+', sent)))
            if request.session:
                self._check_state(request, self.work[place])
                self.work[place].writers[None if is_outside_a_run else actor.conversation] = request.session
        if request.upstream == 'books' and not request.is_answered:
            self._lose({request.session})

    def _check_skill_request(self, request, actor):
        self.require(self.setup.skills, 'skills are asked for only where they are included', request)
        if request.method == 'resources/read':
            sent = f'{request.address} {request.headers} {request.account}'
            self.require(marks_in(sent) <= {actor.name, actor.tenant}, 'a skill is read as its caller', request)
            self.require('cook-books' not in request.params['uri'], 'a guarded skill is not read', request)

    def _check_write(self, request, actor, words):
        setup = self.setup
        write = self.writes[request.arguments['note']]
        self.require(request.upstream == write.upstream, 'a write goes to its own upstream', request)
        self.require(actor.name == write.person.name, 'an approval covers one user', request)
        self.require(request.arguments['to'] not in write.sent_to, 'a write runs at most once', request)
        write.sent_to.append(request.arguments['to'])
        write.is_outcome_lost |= not request.is_answered
        for name in write.arguments.keys() - {'to', setup.names.deal}:
            is_intact = request.arguments.get(name) == write.arguments[name]
            self.require(is_intact, "a write's arguments arrive as they were given", name, request)
        if setup.sends_the_deal(write.upstream):
            deals = {actor.deal, (write.agreed or {}).get(setup.deal_is_in), write.asked_by.deal}
            self.require(deals & words, "the user's deal is sent", request)
        if not write.needs_approval:
            return
        self.require(write.agreed is not None, 'a write runs only once it is approved', request)
        first_terms = setup.terms_of(write.asked_by, write.upstream)
        for what, value in (write.agreed or {}).items():
            # A client's forwarded headers are those of the request that asked, however long that request waits.
            asked_with = first_terms.get(what) if setup.forwards and what in ('header', 'token') else None
            self.require({value, asked_with} & words, f'an approval does not cover another {what}', value, request)

    def _check_state(self, request, work):
        kind = 'process' if request.upstream == 'books' else 'session'
        # The hook sends its two posts at once, so neither can count on the other.
        is_beside_it = self.setup.hook == 'posts twice' and work.note == request.arguments['note']
        if work.note in request.found:
            self.tally[f'writes that found their {kind} as it was left'] += 1
        elif work.note is not None and not is_beside_it:
            self.require(work.may_be_lost, f'a {kind} is not replaced without a cause', work, request)
            self.require(
                not work.may_be_lost, f'no write runs in a blank {kind} before its user is told', work, request
            )
        if not request.arguments.get('crash'):  # Its own failure says that the process has exited.
            work.note = request.arguments['note']
        work.session = request.session
        # A write that was on its way when its token was replaced has not met that change.
        sender = self.world.people.get(sender_of(request.headers))
        has_old_token = bool(sender and self.setup.token_is and sender.token not in str(request.headers))
        work.may_be_lost = has_old_token and (self.setup.is_shared(request.upstream) or not self.setup.is_named)

    def _check_results(self, results, actor, is_outside_a_run):
        """The word "session" tells a person that their state is gone. It may stop the writes of one step."""
        stopped, conversation = [], None if is_outside_a_run else actor.conversation
        for name, said in results:
            upstream, _, tool = (name or '').partition('_')
            if upstream not in WITH_NOTES:
                continue
            is_told = 'session' in said
            has_state = upstream == 'books' or self.setup.era == 'session'
            is_lasting = self.setup.is_shared(upstream) or not self.setup.has_no_later_request
            if tool == 'post_note' and 'posted' in said and has_state and not is_lasting:
                self.require(is_told, 'a write whose session ends with it says so', said)
                self.tally['writes whose session ended with them'] += 1
            elif is_told:
                work = self.work[self._place(actor, upstream, is_outside_a_run)]
                work.note = None
                if tool == 'post_note' and not re.search('posted|may have run', said):
                    is_lost = work.may_be_lost or work.writers.get(conversation, work.session) != work.session
                    self.require(is_lost, 'a write is stopped only for a loss, and only once', said, work)
                    self.tally[f'writes that were stopped for a loss at {upstream}'] += 1
                    stopped.append(work)
        for work in stopped:
            if work.may_be_lost:
                work.writers = dict.fromkeys(work.writers)
            work.writers.pop(conversation, None)
            work.may_be_lost = False
