"""A user who is not signed in, at a gateway that lists the upstreams' own tools."""

import json

import pytest
from fastmcp.client.elicitation import ElicitResult
from inline_snapshot import snapshot
from mcp.client.oauth import InMemoryOAuthStore

from pydantic_ai_mcp_gateway import Upstream
from tests.support.authorization import oauth_app
from tests.support.clients import hearing_of_changes, list_after_change, listed
from tests.support.served_sign_in import served

pytestmark = pytest.mark.parametrize('mode', ['auto', 'legacy'])


@pytest.fixture
def gateway(crm):
    with served({'crm': Upstream(crm.url, auth=oauth_app(InMemoryOAuthStore()))}, expose='all') as running:
        yield running


async def test_a_tool_gives_the_link_and_the_list_changes_once_it_has_been_followed(gateway, mode):
    async with hearing_of_changes(gateway.url, {'X-User': 'ada'}, mode=mode) as ada, gateway.client('bo') as bo:
        [tool] = await ada.list_tools()
        assert (tool.name, tool.description, tool.input_schema) == snapshot(
            (
                'sign_in',
                'Sign the user in to a domain, whose tools are missing until then: crm.',
                {
                    'type': 'object',
                    'properties': {'domain': {'type': 'string', 'enum': ['crm']}},
                    'additionalProperties': False,
                    'required': ['domain'],
                },
            )
        )
        assert (await ada.call_tool_mcp('sign_in', {'domain': 'wiki'})).structured_content['code'] == 'not_found'
        by_name = json.loads((await ada.call_tool_mcp('crm_list_open_deals', {})).content[0].text)
        links = (await ada.call_tool_mcp('sign_in', {'domain': 'crm'})).structured_content['links']
        assert by_name['links'] == links

        (await gateway.follow(links[0]['url'])).raise_for_status()
        names = await list_after_change(ada)
        assert ('crm_list_open_deals' in names, 'sign_in' in names, await listed(bo)) == (True, False, ['sign_in'])
        assert 'ada' in (await ada.call_tool('crm_list_open_deals')).content[0].text


async def test_a_client_that_can_open_a_link_signs_in_within_the_call(gateway, mode):
    async def open_link(message, response_type, params, context):
        await gateway.follow(params.url)
        return ElicitResult(action='accept')

    async with hearing_of_changes(gateway.url, {'X-User': 'ada'}, mode=mode, elicitation_handler=open_link) as ada:
        result = await ada.call_tool('sign_in', {'domain': 'crm'})
        assert result.structured_content == {'message': 'The user is signed in to crm, and its tools can be listed.'}
        assert 'crm_list_open_deals' in await list_after_change(ada)
