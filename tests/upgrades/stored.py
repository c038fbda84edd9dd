"""From stores to fixtures and back. What is loaded is made as young as it was when it was written."""

import json
import time
from dataclasses import asdict
from pathlib import Path

from key_value.aio.stores.memory import MemoryStore
from mcp.client.oauth import AuthContext, InMemoryOAuthStore, StoreKey

ORIGIN = '{origin}'
"""Stands for the scheme, host and port of the server that users sign in to."""


def written(kind):
    """`(release, scenario, what it stored)` for each folder of fixtures."""
    paths = sorted((Path(__file__).parents[1] / 'fixtures').glob(f'written-by-*/{kind}.json'))
    assert paths
    return [
        (path.parent.name.removeprefix('written-by-'), name, stored)
        for path in paths
        for name, stored in json.loads(path.read_text('utf-8')).items()
    ]


async def dump_store(store):
    return [
        {'collection': collection, 'key': key, 'value': await store.get(key, collection=collection)}
        for collection in await store.collections()
        for key in await store.keys(collection)
    ]


async def load_store(entries):
    store = MemoryStore()
    for entry in entries:
        value = entry['value'] | ({'listed_at': time.time()} if 'listed_at' in entry['value'] else {})
        await store.put(entry['key'], value, collection=entry['collection'])
    return store


class Tokens(InMemoryOAuthStore):
    """An OAuth store that can say what it holds."""

    def __init__(self):
        super().__init__()
        self.held = {}

    async def compare_and_set(self, key, expected, value, ttl):
        if done := await super().compare_and_set(key, expected, value, ttl):
            self.held[key] = value
        return done

    def dump(self, origin):
        entries = [{'key': asdict(key), 'value': json.loads(value)} for key, value in self.held.items() if value]
        return json.loads(json.dumps(entries).replace(origin, ORIGIN))

    @classmethod
    async def load(cls, entries, origin):
        store = cls()
        for entry in json.loads(json.dumps(entries).replace(ORIGIN, origin)):
            key, value = entry['key'], entry['value']
            if tokens := value.get('tokens'):
                age = time.time() - tokens['issued_at']
                tokens.update(issued_at=tokens['issued_at'] + age, expires_at=tokens['expires_at'] + age)
            key['context'] = key['context'] and AuthContext(**key['context'])
            await store.compare_and_set(StoreKey(**key), None, json.dumps(value, separators=(',', ':')), None)
        return store
