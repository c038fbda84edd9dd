"""An agent spec finds the capabilities through the package's entry points."""

import pytest
from pydantic_ai import Agent, AgentSpec, CapabilityNamespace

from tests.support.model import User, run, use

INSTALLED = CapabilityNamespace(entry_points='pydantic_ai.capabilities')


async def test_a_spec_names_both_capabilities_without_their_classes(host, tmp_path):
    spec = tmp_path / 'agent.yaml'
    spec.write_text(f"""\
model: test
capabilities:
  - GatewaySearch: {{max_results: 1}}
  - MCPGateway:
      headers: {{X-User: '{{{{name}}}}'}}
      upstreams:
        office: {{url: '{host().url}'}}
""")
    agent = Agent.from_file(spec, deps_type=User, capability_namespace=INSTALLED)
    outcome = await run(agent, *use('office_whoami'), user='bo')
    assert (outcome.found, outcome.answers) == ([['office_whoami']], ['bo'])


def test_a_spec_cannot_name_them_unless_the_application_asks_for_entry_points():
    with pytest.raises(ValueError, match='GatewaySearch'):
        Agent.from_spec({'model': 'test', 'capabilities': ['GatewaySearch']})


def test_the_schema_for_editors_has_their_options():
    definitions = AgentSpec.model_json_schema_with_capabilities(capability_namespace=INSTALLED)['$defs']
    assert 'upstreams' in definitions['spec_params_MCPGateway']['properties']
    assert 'max_results' in definitions['spec_params_GatewaySearch']['properties']
