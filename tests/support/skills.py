"""A server with skills, built on the SDK's own extension. `python skills.py` runs one over stdio."""

from mcp.extensions.skills.catalog import SkillCatalog
from mcp.extensions.skills.server import Skills
from mcp.server.mcpserver import MCPServer
from mcp.types import ToolAnnotations


def skill(path, body='Do it.', description=None, files=None, more=''):
    """A skill's files, by their paths on the server."""
    name = path.rpartition('/')[2]
    description = description or f'How to {name.replace("-", " ")}'
    main = f'---\nname: {name}\ndescription: {description}\n{more}---\n{body}\n'
    return {f'{path}/{file}': content for file, content in {'SKILL.md': main, **(files or {})}.items()}


REFUND = skill('refund', 'Ask why.', 'How to give money back', {'forms/eu.md': 'The EU form.'})


class Library(MCPServer):
    """Everyone has the skills in `files`, and the user in `X-User` also has theirs in `by_user`. Both may change."""

    def __init__(self, files=REFUND, **by_user):
        self.files, self.by_user = dict(files), by_user
        super().__init__('library', log_level='WARNING', extensions=[Skills(get_catalog=self._catalog)])
        self.add_tool(lambda: 'no orders', 'list_orders', annotations=ToolAnnotations(read_only_hint=True))
        self.resource('memo://hours', name='hours')(lambda: 'Nine to five.')

    async def _catalog(self, ctx):
        user = ctx.request.headers.get('x-user') if ctx.request is not None else None
        return SkillCatalog(self.files | self.by_user.get(user, {}))

    def http_app(self, transport):
        return self.streamable_http_app()


def entries(files):
    """The skills as `skills/list` gives them."""
    return [it.model_dump(exclude_none=True) for it in SkillCatalog(files).skills.values()]


def reads(upstream):
    """The URIs that a hosted server has been asked to read."""
    return [seen.params['uri'] for seen in upstream.requests('resources/read')]


def answer(upstream, method, respond):
    """Have a hosted server answer one method with `respond(seen)`."""

    async def intercept(seen):
        return respond(seen) if seen.method == method else None

    upstream.intercept = intercept
    return upstream


if __name__ == '__main__':
    Library().run()
