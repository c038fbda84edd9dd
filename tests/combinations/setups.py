"""A mix of options and names, and what an application that has them tells the gateway."""

from dataclasses import dataclass

CHOICES = {
    'front': ['agent', 'agent', 'served'],
    'client_mode': ['auto', 'legacy'],
    'era': ['session', 'session', 'modern'],
    'entered': [True, True, True, False],
    # A front's own name is `user_id`, or a verified token. The last three have no name: people whom the functions
    # find in their context or in a context variable, and an application that has no functions and works for Ada alone.
    'known_by': ['front', 'front', 'identity', 'identity', 'context', 'context', 'variable', 'nothing'],
    'declares_tenant': [False, True],  # If so, Ada and Cy have the same name.
    'same_chat_ids': [False, True],
    'same_call_ids': [False, True],
    'given_by': ['upstreams function', 'source function', 'mapping', 'mapping'],
    # What tells the CRM who is calling. A front's own way is `with_headers`, or forwarding.
    'headers_by': ['gateway', 'gateway', 'upstream', 'front', 'front', 'hook', 'auth object', None],
    'token_is': [None, 'Authorization', 'declared', 'undeclared'],
    'label_is': [None, 'standard', 'declared', 'always new'],  # A value that is another in each request.
    'deal_is_in': ['argument', 'header', 'address', 'variable'],  # The deal chooses what a write acts on.
    'scope': [None, None, 'shared', 'user'],
    'oauth': ['guards everything', 'guards calls', None, None],
    'fixed': [True, False],
    'hook': [None, None, 'adds secrets', 'posts twice'],
    'wrapper': [None, None, None, 'asks', 'asks', 'posts before', 'posts after'],
    'approval': [None, None, None, 'writes', 'glob', 'function'],
    'guard': ['erase_*', 'erase_*', 'allow', 'eraseAll', 'erase_alls', 'PREFIX_erase_*'],  # What withholds `erase_all`.
    'on_sign_in': ['pause', 'pause', 'tell'],
    'store': [False, True],
    'keep_results': [True, False],
    'preload': [False, True],
    'expose': ['search', 'pinned', 'all'],
    'catalog': ['per_user', 'per_user', 'shared'],
    'pages': [True, True, False],  # The CRM's tools come with the page of an MCP App.
    'skills': [True, False],  # The CRM's skills are included. It always has them.
    # One more upstream: at the CRM's address, at a path that is gone, or with a token that Bo lacks.
    'other': [None, None, 'twin', 'twin', 'moved', 'vault'],
    # A stdio server. The last two are one process for each tenant, and 'by login' has a database's URL for each user.
    'books': [None, None, None, 'plain', 'plain', 'by tenant', 'by login', 'declared shared', 'says public'],
    'max_processes': [64, 64, 1],
}
PINNED = ['read_notes', 'post_note', 'erase_all', 'refund_order', 'ship_parcel']


@dataclass(frozen=True)
class Names:
    """What the application calls things. Many resemble what they are not, and only a secret's name always fits it."""

    person: str
    shop: str
    deal: str
    label: str
    standard_label: str
    token: str
    secret: str

    @classmethod
    def at_random(cls, random):
        made_up = [''.join(random.choices('bdfglmnrz', k=5)) + vowel for vowel in 'aeiou']
        stems = random.sample(['customer', 'card', 'project', 'org', 'user', 'tenant', 'run', 'api', *made_up], 6)
        plain = ['id', 'name', 'ref', 'nonce', 'trace', 'account', 'user', 'timestamp']
        secret = ['token', 'secret', 'api_key', 'password']
        return cls(
            person=f'{stems[0]}_{random.choice(plain + secret)}',
            shop=f'{stems[1]}_{random.choice(plain + secret)}',
            deal=f'{stems[2]}_{random.choice(plain + secret)}',
            label=f'{stems[3]}_{random.choice(plain)}',
            standard_label=random.choice(['X-Request-Id', 'X-Correlation-Id', 'Idempotency-Key', 'tracestate']),
            token=f'{stems[4]}_{random.choice(secret)}',
            secret=f'{stems[5]}_{random.choice(secret)}',
        )

    @property
    def token_header(self):
        return header(self.token)

    @property
    def arguments(self):
        """The parameters that the application may fix."""
        return [self.deal, self.label, self.secret, 'idempotency_key']


def header(name):
    return f'X-{name.title().replace("_", "-")}'


@dataclass
class Setup:
    names: Names
    front: str
    client_mode: str | None
    era: str
    entered: bool
    known_by: str
    declares_tenant: bool
    same_chat_ids: bool
    same_call_ids: bool
    given_by: str
    headers_by: str | None
    token_is: str | None
    label_is: str | None
    deal_is_in: str
    scope: str | None
    oauth: str | None
    fixed: bool
    hook: str | None
    wrapper: str | None
    approval: str | None
    guard: str
    on_sign_in: str
    store: bool
    keep_results: bool
    preload: bool
    expose: str | None
    catalog: str
    pages: bool
    skills: bool
    other: str | None
    books: str | None
    max_processes: int

    @classmethod
    def at_random(cls, random):
        """An even mix, less what cannot go together."""
        setup = cls(Names.at_random(random), **{name: random.choice(values) for name, values in CHOICES.items()})
        setup._fit_the_front()
        setup._fit_the_callers()
        setup._fit_the_servers()
        return setup

    def _fit_the_front(self):
        if self.front == 'agent':
            self.expose = self.client_mode = None
            if self.wrapper_posts and self.hook == 'posts twice':
                self.hook = None  # Together they would ask for the same post twice.
            return
        self.hook = self.wrapper = None
        self.preload = self.same_chat_ids = False
        self.entered = True
        if self.known_by == 'variable':
            self.known_by = 'context'
        if self.headers_by in ('hook', 'auth object'):
            self.headers_by = 'front'
        if self.known_by == self.headers_by == 'front' and self.token_is == 'Authorization':
            self.token_is = 'declared'  # That header holds the client's own token.

    def _fit_the_callers(self):
        if not self.is_named:
            self.oauth = None
            self.declares_tenant = False
        if self.known_by == 'nothing':
            self.given_by = 'mapping'
            self.headers_by = self.headers_by and 'gateway'
            self.hook = self.label_is = None
            self.approval = self.approval and 'glob'
        elif not self.is_named and self.headers_by is None and (self.known_by == 'variable' or self.front == 'served'):
            self.headers_by = 'gateway'  # Otherwise nothing might tell these people from the application itself.
        if not self.sends_headers:
            self.token_is = None
        if not self.is_named and not (self.sends_headers and self.books is None):
            self.same_chat_ids = False  # Nameless people who send the same in one conversation are one caller.

    def _fit_the_servers(self):
        if self.headers_by == 'auth object':
            self.oauth = None
        if self.oauth and self.token_is == 'Authorization':
            self.token_is = 'declared'
        if self.deal_is_in == 'variable' and self.books in (None, 'plain'):
            self.books = 'by tenant'
            self.same_chat_ids &= self.is_named
        can_send_the_deal = {
            'argument': True,
            'header': self.sends_headers or (self.headers_by == 'hook' and self.known_by != 'variable'),
            'address': self.given_by != 'mapping' and not self.oauth,
            'variable': not self.is_shared('books'),
        }
        if not can_send_the_deal[self.deal_is_in]:
            self.deal_is_in = 'argument'
        self.fixed |= self.deal_is_in == 'argument' and self.needs_approval
        if self.given_by == 'mapping':
            self.catalog = 'per_user'  # One list for both tenants would be a false declaration.

    @property
    def people(self):
        return ['ada'] if self.known_by == 'nothing' else ['ada', 'bo', 'cy']

    @property
    def is_named(self):
        return self.known_by in ('front', 'identity')

    @property
    def can_change(self):
        """Whether the application can send a new token or a new deal."""
        return self.known_by != 'nothing'

    @property
    def sends_headers(self):
        """Whether the gateway itself is given each person's headers."""
        return self.headers_by in ('gateway', 'upstream', 'front')

    @property
    def forwards(self):
        return self.front == 'served' and self.headers_by == 'front'

    @property
    def is_sessionless(self):
        return self.client_mode == 'auto'

    @property
    def has_no_later_request(self):
        """Whether the clients are anonymous and without sessions, at a gateway that is open to a network."""
        return self.is_sessionless and self.known_by == 'context' and not self.forwards

    @property
    def needs_approval(self):
        return self.approval is not None or self.wrapper == 'asks'

    @property
    def has_a_hook(self):
        return self.hook is not None or self.headers_by == 'hook'

    @property
    def wrapper_posts(self):
        return self.wrapper in ('posts before', 'posts after')

    @property
    def lists_by_tenant(self):
        return self.given_by != 'mapping' or self.headers_by not in ('hook', None)

    @property
    def has_a_served_page(self):
        """Whether a client can call the CRM's tools without their prefix. Another upstream might have that name too."""
        return self.pages and self.expose in ('pinned', 'all') and not self.other and not self.books

    def is_listed(self, name):
        """Whether a client calls this tool by its own name."""
        upstream, _, tool = name.partition('_')
        is_pinned = upstream in ('crm', 'twin', 'books') and tool in PINNED
        return self.expose == 'all' or (self.expose == 'pinned' and is_pinned)

    def is_shared(self, upstream):
        """Whether the application has declared that its users share this upstream's state."""
        return self.books in ('declared shared', 'says public') if upstream == 'books' else self.scope == 'shared'

    def name_of(self, person):
        return person.subject if self.declares_tenant else person.name

    def stand_in_for_a_name(self, person):
        """The headers that change. When they do, a caller without a name may be someone else."""
        if self.is_named or not self.sends_headers:
            return None
        return person.token if self.token_is else None, person.deal if self.deal_is_in == 'header' else None

    def has_in_its_address(self, upstream):
        """Whether the deal is in the URL, or in the command line or the variables of the process."""
        if upstream == 'books':
            return self.deal_is_in in ('address', 'variable') and not self.is_shared('books')
        return self.deal_is_in == 'address'

    def sends_the_deal(self, upstream):
        if self.deal_is_in == 'argument':
            return self.fixed
        return self.has_in_its_address(upstream) or (self.deal_is_in == 'header' and upstream != 'books')

    def address_of(self, person, upstream):
        """The query's keys, the flags or the variables that change."""
        if not self.has_in_its_address(upstream):
            return {}
        token = {self.names.token: person.token} if self.token_is in ('declared', 'undeclared') else {}
        return {self.names.deal: person.deal, **token}

    def headers_of(self, person):
        """The headers that the CRM needs from this person."""
        names = self.names
        headers = {header(names.person): f'login-of-{person.name}'}
        if self.deal_is_in == 'header':
            headers[header(names.deal)] = person.deal
        if not self.sends_headers:
            return headers
        if self.given_by == 'mapping':
            headers[header(names.shop)] = f'shop-of-{person.tenant}'
        if self.token_is == 'Authorization':
            headers['Authorization'] = f'Bearer {person.token}'
        elif self.token_is:
            headers[names.token_header] = person.token
        if self.label_is == 'standard':
            headers[names.standard_label] = f'r={person.requests}'
        elif self.label_is == 'declared':
            headers[header(names.label)] = f'r={person.requests}'
        return headers

    def terms_of(self, person, upstream):
        """What chooses the effect of this person's call just now, apart from the model's arguments."""
        terms = {self.deal_is_in: person.deal} if self.sends_the_deal(upstream) else {}
        is_sent = self.token_is and (upstream != 'books' or self.names.token in self.address_of(person, upstream))
        if is_sent and (self.token_is == 'undeclared' or not self.is_named):
            terms['token'] = person.token
        return terms
