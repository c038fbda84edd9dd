import asyncio
import subprocess
import sys
from typing import Any

import pytest
from inline_snapshot import snapshot
from pydantic_ai import Embedder

from pydantic_ai_mcp_gateway import ConfigurationError
from pydantic_ai_mcp_gateway.search import Index, Ranker, semantic, vectors
from tests.support.search import TOOLS, Topics, search, tool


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
    monkeypatch.setattr(vectors, 'RECENT_TEXTS', 1)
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
        return len(model.batches) * semantic.WAIT_SECONDS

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


async def test_each_keyword_counts_as_a_meaning_of_its_tool(ranker: Ranker):
    tools = [tool('player', keywords=['playlist', 'forecast']), tool('invoice'), tool('ledger')]
    assert await search('song', [tool('other')], tools, ranker=ranker) == ['player']
    assert await search('umbrella', tools, ranker=ranker) == ['player']
    assert await search('owe', tools, ranker=ranker) == ['invoice']


async def test_prepare_reports_progress_and_leaves_a_search_nothing_to_embed(
    model: Topics, ranker: Ranker, monkeypatch: pytest.MonkeyPatch
):
    monkeypatch.setattr(vectors, 'BATCH_SIZE', 3)
    indexes, lines = [await Index.build(TOOLS), await Index.build([])], []
    await ranker.prepare(indexes, on_progress=lines.append)
    assert lines == snapshot(['Embedding tools: 0 of 4', 'Embedding tools: 3 of 4', 'Embedding tools: 4 of 4'])
    assert [hit.position for hit in await ranker.rank(['song'], indexes)] == [2]
    assert len(model.documents) == 4


async def test_prepare_raises_what_a_search_only_logs(model: Topics, ranker: Ranker):
    model.answer = RuntimeError('secret')
    with pytest.raises(ConfigurationError) as raised:
        await ranker.prepare([await Index.build(TOOLS)])
    assert str(raised.value) == snapshot(
        'The embedder failed with RuntimeError. Check its name, key and connection, or leave it out to search by words.'
    )


@pytest.mark.parametrize(
    ('embedder', 'message'),
    [
        (Topics(), r'not Topics. Wrap a model: `Embedder\(model\)`'),
        (True, 'not bool'),
        ('', "The embedder '' cannot be used"),
        ('locl', "The embedder 'locl' cannot be used: .* Give 'local'"),
        ('nobody:model', 'Unknown provider'),
        ('local:', "The folder '' does not hold the embedding model"),
        ('local:no/such/folder', 'Copy tokenizer.json and onnx/model_quantized.onnx'),
    ],
)
def test_a_wrong_embedder_is_refused_at_once(embedder: Any, message: str):
    with pytest.raises(ConfigurationError, match=message):
        Ranker(embedder)


@pytest.mark.parametrize(
    ('embedder', 'package', 'extra'), [(Embedder(Topics()), 'numpy', 'embeddings'), ('local', 'onnxruntime', 'local')]
)
def test_a_missing_package_names_the_extra(embedder: Any, package: str, extra: str, monkeypatch: pytest.MonkeyPatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ConfigurationError, match=f'needs {package}. Install the `{extra}` extra'):
        Ranker(embedder)


def test_the_default_needs_no_numpy():
    code = "import sys; sys.modules['numpy'] = None; from pydantic_ai_mcp_gateway.search import Ranker; Ranker()"
    subprocess.run([sys.executable, '-c', code], check=True)


@pytest.mark.parametrize('has_embedder', [False, True])
async def test_a_few_tools_ranked_with_the_counts_of_their_lists_score_as_in_those_lists(has_embedder):
    ranker, query = Ranker(Embedder(Topics()) if has_embedder else None), 'report on the song'
    lists = [
        [tool('playlist', 'A report.'), *(tool(f'invoice_{n}', 'A report that is long.') for n in range(9))],
        [tool('song_ledger'), tool('forecast', 'A report.')],
    ]
    indexes, counted = [await Index.build(tools) for tools in lists], []
    for index in indexes:
        await ranker.rank([query], [index], on_counted=counted.append)
    few = [await Index.build(tools[:1]) for tools in lists]

    async def scores(indexes, **options):
        hits = await ranker.rank([query], indexes, **options)
        return {hit.segment: hit.score for hit in hits if hit.position == 0}

    whole = pytest.approx(await scores(indexes), abs=0.001)
    assert await scores(few, counts=counted[0] + counted[1]) == whole
    assert await scores(few) != whole
