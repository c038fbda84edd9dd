import asyncio
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

import pytest
from pydantic_ai import Embedder
from pydantic_ai.embeddings import EmbeddingModel, EmbeddingResult

from pydantic_ai_mcp_gateway import ConfigurationError
from pydantic_ai_mcp_gateway.search import Index, Ranker, semantic, vectors

from .tools import search, tool

TOPICS = (('forecast', 'umbrella'), ('invoice', 'owe'), ('playlist', 'song'), ('ledger',))
TOOLS = [tool('forecast'), tool('invoice'), tool('playlist'), tool('ledger')]


class Topics(EmbeddingModel):
    """One dimension for each topic."""

    model_name = system = 'topics'

    def __init__(self) -> None:
        super().__init__()
        self.batches: list[list[str]] = []
        self.answer: Any = None
        self.hang = False
        self.hanging = asyncio.Event()

    @property
    def documents(self) -> list[str]:
        return [text for batch in self.batches for text in batch]

    async def embed(self, inputs: Sequence[str], *, input_type: Any, settings: Any = None) -> EmbeddingResult:
        embeddings = [[sum(word.encode() in text.encode() for word in topic) for topic in TOPICS] for text in inputs]
        if input_type == 'document':
            self.batches.append(list(inputs))
            await asyncio.sleep(0)
            if self.hang:
                self.hanging.set()
                await asyncio.Event().wait()
            if isinstance(self.answer, Exception):
                raise self.answer
            embeddings = self.answer or embeddings
        return EmbeddingResult(embeddings, inputs=inputs, input_type=input_type, model_name='', provider_name='')


@pytest.fixture
def model() -> Topics:
    return Topics()


@pytest.fixture
def ranker(model: Topics) -> Ranker:
    return Ranker(Embedder(model))


@pytest.mark.parametrize(
    ('queries', 'found'),
    [
        (['do I need an umbrella'], ['forecast']),
        (['an umbrella \ud800'], ['forecast']),
        (['zebra'], []),
        (['umbrella', 'song', 'ledger'], ['ledger', 'forecast', 'playlist']),
        (['Find an umbrella. Check the invoices I owe.'], ['invoice', 'forecast']),
    ],
)
async def test_meaning_finds_related_tools_and_no_others(ranker: Ranker, queries: list[str], found: list[str]):
    assert await search(queries, TOOLS[:2], [], TOOLS[2:], ranker=ranker) == found


async def test_a_lone_tool_matches_only_if_it_is_similar(ranker: Ranker):
    assert await search('umbrella', TOOLS[:1], ranker=ranker) == ['forecast']
    assert await search('song', TOOLS[:1], ranker=ranker) == []


async def test_each_text_is_embedded_once_in_batches_across_searches_and_threads(model: Topics, ranker: Ranker):
    tools = [*TOOLS, *(tool(f't{n}') for n in range(200))]

    def find():
        return search('umbrella', TOOLS, tools, ranker=ranker)

    results = await asyncio.gather(find(), find(), *(asyncio.to_thread(asyncio.run, find()) for _ in range(3)))
    assert results == [['forecast', 'forecast']] * 5
    assert len(model.documents) == len(set(model.documents)) == len(tools)
    assert 1 < max(map(len, model.batches)) <= vectors.BATCH_SIZE


async def test_only_indexes_in_use_outlast_the_cache(model: Topics, monkeypatch: pytest.MonkeyPatch):
    monkeypatch.setattr(semantic, 'DOCUMENT_CACHE_SIZE', 1)
    ranker, index = Ranker(Embedder(model)), await Index.build(TOOLS)
    for _ in range(2):
        assert len(list(await ranker.rank(['song'], [index]))) == 1
    assert len(model.documents) == 4
    await search('song', TOOLS, ranker=ranker)
    assert len(model.documents) == 7


@pytest.mark.parametrize('answer', [RuntimeError('secret'), [[1, 0, 0, 0]], [[float('nan')] * 4] * 4, [1, 2, 3, 4]])
async def test_a_failure_falls_back_to_words_for_that_search(
    model: Topics, ranker: Ranker, answer: Any, caplog: pytest.LogCaptureFixture
):
    model.answer = answer
    assert await search(['invoices', 'song'], TOOLS, ranker=ranker) == ['invoice']
    assert [(record.name, record.levelname) for record in caplog.records] == [('pydantic_ai_mcp_gateway', 'WARNING')]
    assert 'secret' not in caplog.text
    model.answer = None
    assert await search(['invoices', 'song'], TOOLS, ranker=ranker) == ['invoice', 'playlist']


async def test_an_embedder_that_hangs_is_left_alone(
    model: Topics, ranker: Ranker, monkeypatch: pytest.MonkeyPatch, caplog: pytest.LogCaptureFixture
):
    monkeypatch.setattr(vectors, 'REQUEST_TIMEOUT', 0.01)
    model.hang = True
    for _ in range(2):
        assert await search('invoices', TOOLS, ranker=ranker) == ['invoice']
    assert len(model.batches) == len(caplog.records) == 1
    assert 'timed out' in caplog.text


async def test_a_large_catalogue_is_embedded_over_several_searches(
    model: Topics, ranker: Ranker, monkeypatch: pytest.MonkeyPatch, caplog: pytest.LogCaptureFixture
):
    def clock() -> float:
        return len(model.batches) * semantic.EMBEDDING_BUDGET

    monkeypatch.setattr(semantic, 'monotonic', clock)
    monkeypatch.setattr(vectors, 'monotonic', clock)
    monkeypatch.setattr(vectors, 'BATCH_SIZE', 2)
    assert await search('song', TOOLS, ranker=ranker) == []
    assert 'carries on in the next search' in caplog.text
    assert await search('song', TOOLS, ranker=ranker) == ['playlist']
    assert len(model.documents) == len(TOOLS)


async def test_a_search_takes_over_from_one_that_is_cancelled(model: Topics, ranker: Ranker):
    model.hang = True
    owner = asyncio.create_task(search('song', TOOLS, ranker=ranker))
    await model.hanging.wait()
    model.hang = False
    quitter, waiter = [asyncio.create_task(search('song', TOOLS, ranker=ranker)) for _ in range(2)]
    for task in (quitter, owner):
        for _ in range(20):
            await asyncio.sleep(0)
        task.cancel()
    assert await waiter == ['playlist']
    assert owner.cancelled() and quitter.cancelled()
    assert len(model.batches) == 2


def test_missing_numpy_names_the_extra(model: Topics, monkeypatch: pytest.MonkeyPatch):
    monkeypatch.setitem(sys.modules, 'numpy', None)
    monkeypatch.delitem(sys.modules, semantic.__name__)
    with pytest.raises(ConfigurationError, match='`embeddings` extra'):
        Ranker(Embedder(model))


def test_the_default_needs_no_numpy():
    code = "import sys; sys.modules['numpy'] = None; from pydantic_ai_mcp_gateway.search import Ranker; Ranker()"
    subprocess.run([sys.executable, '-c', code], check=True)
