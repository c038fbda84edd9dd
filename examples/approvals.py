"""A write waits for a person. The history is plain JSON in between, so any process can resume the run."""

import asyncio

from pydantic_ai import Agent, DeferredToolRequests, DeferredToolResults
from pydantic_ai.messages import ModelMessagesTypeAdapter
from setting import crm, scripted, serve

from pydantic_ai_mcp_gateway import GatewaySearch, GatewayToolset, Upstream


async def main(url: str) -> None:
    agent = Agent(
        scripted(('search_tools', {'queries': ['delete a deal']}), ('crm_delete_deal', {'deal': 'D-7'})),
        toolsets=[GatewayToolset({'crm': Upstream(url, approval='writes')}, headers={'X-User-Id': 'ada'})],
        capabilities=[GatewaySearch()],
        output_type=[str, DeferredToolRequests],
    )
    paused = await agent.run('Delete D-7.')
    assert isinstance(paused.output, DeferredToolRequests)
    (call,) = paused.output.approvals
    print(f'waiting for approval: {call.tool_name} {call.args_as_json_str()}')
    saved = paused.all_messages_json()

    resumed = await agent.run(
        message_history=ModelMessagesTypeAdapter.validate_json(saved),
        deferred_tool_results=DeferredToolResults(approvals={call.tool_call_id: True}),
    )
    print(resumed.output)


if __name__ == '__main__':
    with serve(crm()) as crm_url:
        asyncio.run(main(crm_url))
