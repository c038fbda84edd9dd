"""The `ServerSettings` that an administrator would write for a scenario's server. Most servers need none."""

import time
import uuid

import httpx2
from joserfc import jwk, jwt
from mcp.client.oauth import RegisteredClient, ServerSettings, client_credentials, jwt_bearer

TIMEOUT = 60


async def settings_for(scenario):
    given = scenario.context
    match scenario.name:
        case 'auth/basic-cimd':
            # This server does not advertise `iss`. The SDK then uses a metadata document only if told to trust it.
            return ServerSettings(allow_fixed_redirect_uri=True)
        case 'auth/pre-registration':
            return ServerSettings(client=registered_client(given['issuer'], given))
        case 'auth/client-credentials-basic' | 'auth/client-credentials-jwt':
            return await with_grant(scenario, client_credentials)
        case 'auth/enterprise-managed-authorization':
            return await with_grant(scenario, jwt_bearer(assertion_of_the_company(given)))
        case 'auth/wif-jwt-bearer':
            return await with_grant(scenario, jwt_bearer(assertion_of_the_workload(given)))
        case _:
            return ServerSettings()


def registered_client(issuer, given):
    return RegisteredClient(
        issuer=issuer,
        client_id=given['client_id'],
        client_secret=given.get('client_secret'),
        assertion_provider=assertion_of_the_client(given) if 'private_key_pem' in given else None,
    )


async def with_grant(scenario, grant):
    """A grant needs the issuer that the client is registered with. The suite leaves that out, so it is looked up."""
    async with httpx2.AsyncClient(timeout=TIMEOUT) as http:
        answer = await http.get(httpx2.URL(scenario.url).join('/.well-known/oauth-protected-resource/mcp'))
    (issuer,) = answer.json()['authorization_servers']
    return ServerSettings(client=registered_client(issuer, scenario.context), grant=grant, scopes=[])


def assertion_of_the_client(given):
    async def sign(audience):
        client_id, expiry = given['client_id'], int(time.time()) + 300
        claims = {'iss': client_id, 'sub': client_id, 'aud': audience, 'exp': expiry, 'jti': uuid.uuid4().hex}
        return jwt.encode({'alg': given['signing_algorithm']}, claims, jwk.import_key(given['private_key_pem'], 'EC'))

    return sign


def assertion_of_the_company(given):
    async def exchange_the_id_token(context):
        form = {
            'grant_type': 'urn:ietf:params:oauth:grant-type:token-exchange',
            'client_id': given['idp_client_id'],
            'subject_token': given['idp_id_token'],
            'subject_token_type': 'urn:ietf:params:oauth:token-type:id_token',
            'requested_token_type': 'urn:ietf:params:oauth:token-type:id-jag',
            'audience': context.issuer,
            'resource': context.resource,
        }
        async with httpx2.AsyncClient(timeout=TIMEOUT) as http:
            return (await http.post(given['idp_token_endpoint'], data=form)).json()['access_token']

    return exchange_the_id_token


def assertion_of_the_workload(given):
    async def read_the_token(context):
        return given['valid_jwt']

    return read_the_token
