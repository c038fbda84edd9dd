import asyncio
import base64
import json
import sys
from pathlib import Path

import pytest
import redis
import redis.asyncio
from inline_snapshot import snapshot
from mcp.client.oauth import AuthContext, OAuthError, StoreKey

from pydantic_ai_mcp_gateway import ConfigurationError
from pydantic_ai_mcp_gateway.oauth.redis_store import RedisOAuthStore

KEY, NEW_KEY = 'k' * 32, 'n' * 32
ADA, BO = (
    StoreKey(kind='tokens', context=AuthContext(server_url='https://crm.example.com/mcp', user_id=user))
    for user in ('ada', 'bo')
)


def name(key):
    return f'pydantic-ai-mcp-gateway:oauth:{key}'


@pytest.fixture
def raw(redis_url):
    with redis.Redis.from_url(redis_url) as client:
        yield client


@pytest.fixture
def store(raw):
    return RedisOAuthStore(raw, encryption_key=KEY)


async def test_a_value_is_replaced_or_deleted_only_by_who_has_seen_it(store, raw):
    assert await store.compare_and_set(ADA, None, 'one', 60)
    assert 0 < raw.ttl(name(ADA)) <= 60
    assert not await store.compare_and_set(ADA, None, 'two', None)
    assert not await store.compare_and_set(ADA, 'other', None, None)
    assert await store.compare_and_set(ADA, 'one', 'two', None)
    assert (await store.get(ADA), await store.get(BO), raw.ttl(name(ADA))) == ('two', None, -1)
    assert await store.compare_and_set(ADA, 'two', None, None)
    assert raw.keys() == []


async def test_a_write_between_the_comparison_and_the_swap_wins(store, raw, monkeypatch):
    await store.compare_and_set(ADA, None, 'theirs', None)
    theirs, swap = raw.getdel(name(ADA)), raw.eval
    monkeypatch.setattr(raw, 'eval', lambda *arguments: raw.set(name(ADA), theirs) and swap(*arguments))
    assert not await store.compare_and_set(ADA, None, 'ours', None)
    assert await store.get(ADA) == 'theirs'


async def test_of_many_writers_one_wins(store):
    won = await asyncio.gather(*(store.compare_and_set(ADA, None, str(n), None) for n in range(30)))
    assert (won.count(True), await store.get(ADA)) == (1, str(won.index(True)))


async def test_a_value_can_be_neither_read_in_redis_nor_moved_to_another_user(store, raw, caplog):
    await store.compare_and_set(ADA, None, 'token-of-ada', None)
    assert b'token-of-ada' not in raw.get(name(ADA))
    raw.copy(name(ADA), name(BO))
    assert [await store.get(BO), await store.get(BO)] == [None, None]
    assert caplog.messages == snapshot(
        [
            'Redis holds sign-ins that `encryption_key` does not decrypt, so their users must sign in again. If the key has changed, list the old one after the new one.'
        ]
    )
    assert await store.compare_and_set(BO, None, 'token-of-bo', None)


async def test_a_new_key_takes_over_at_the_next_write(store, raw):
    both, new = RedisOAuthStore(raw, encryption_key=[NEW_KEY, KEY]), RedisOAuthStore(raw, encryption_key=NEW_KEY)
    await store.compare_and_set(ADA, None, 'one', None)
    assert (await both.get(ADA), await new.get(ADA)) == ('one', None)
    assert await both.compare_and_set(ADA, 'one', 'two', None)
    assert (await store.get(ADA), await new.get(ADA)) == (None, 'two')


async def test_version_1_opens_and_a_later_version_is_left_alone(store, raw):
    for key, value in json.loads((Path(__file__).parents[1] / 'fixtures/oauth-redis-v1.json').read_text()).items():
        raw.set(key, base64.b64decode(value))
    assert await store.get(ADA) == '{"written":"by version 1"}'
    raw.set(name(ADA), b'2:later')
    with pytest.raises(OAuthError, match='newer'):
        await store.compare_and_set(ADA, None, 'ours', None)
    assert raw.get(name(ADA)) == b'2:later'


def test_wrong_arguments_say_what_to_do(monkeypatch):
    def refusal(place='redis://127.0.0.1:1', key=KEY):
        with pytest.raises(ConfigurationError) as caught:
            RedisOAuthStore(place, encryption_key=key)
        return str(caught.value)

    assert {refusal(key=key) for key in ('short', None, [], [KEY, 'short'])} == snapshot(
        {'An encryption key must be a secret of at least 32 bytes. Make one with `openssl rand -hex 32`.'}
    )
    assert refusal('redis://:password@127.0.0.1:port') == snapshot(
        'The URL of Redis is not valid. Write it as `redis://host:port/0`.'
    )
    assert {refusal(redis.asyncio.Redis()), refusal('redis://127.0.0.1:1?decode_responses=1')} == snapshot(
        {'`RedisOAuthStore` takes a URL, or a synchronous `Redis` without `decode_responses`.'}
    )
    monkeypatch.setitem(sys.modules, 'redis', None)
    assert refusal() == snapshot('`RedisOAuthStore` needs the `redis` extra of this package. Install it.')


async def test_a_url_may_have_an_escaped_password(raw, redis_url):
    raw.execute_command('ACL', 'SETUSER', 'gateway', 'on', '>p@ss/word', '~*', '+@all')
    store = RedisOAuthStore(redis_url.replace('//', '//gateway:p%40ss%2Fword@'), encryption_key=KEY)
    assert await store.compare_and_set(ADA, None, 'one', None)
    assert 'gateway' in {client['user'] for client in raw.client_list()}
