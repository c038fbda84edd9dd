"""Runs against the protected CRM server that pause for a sign-in, and how to resume them."""

from pydantic_ai import DeferredToolRequests, DeferredToolResults

from pydantic_ai_mcp_gateway import GatewayToolset, Upstream
from tests.support.authorization import oauth_app
from tests.support.model import agent_with, call, run, use

DEALS, DELETE = use('crm_list_open_deals'), use('crm_delete_deal', deal='D-7')
SIGN_IN = call('crm_sign_in')


def gateway_to(crm, tokens=None, approval=None, **options):
    return GatewayToolset({'crm': Upstream(crm.url, auth=oauth_app(tokens), approval=approval)}, **options)


def pausing(gateway, **options):
    return agent_with(gateway, output_type=[str, DeferredToolRequests], **options)


async def resume(agent, paused, *steps):
    yes = DeferredToolResults(approvals={one.tool_call_id: True for one in paused.result.output.approvals})
    return await run(
        agent, *steps, prompt=None, message_history=paused.history, deferred_tool_results=yes, user_id='ada'
    )


def sign_ins(paused):
    asked = paused.result.output
    return [asked.metadata.get(one.tool_call_id, {}).get('sign_in') for one in asked.approvals]
