import random

import pytest

from pydantic_ai_mcp_gateway.search import lanes


def vector(values: list[int]) -> int:
    return sum(value << 32 * lane for lane, value in enumerate(values))


@pytest.mark.parametrize('size', [1, 50, 2_000])
def test_lanes_agree_with_lists(size: int):
    generator = random.Random(size)
    edges = [0, lanes.STEP - 1, lanes.STEP, 256 * lanes.STEP, 257 * lanes.STEP, lanes.LIMIT - 1]
    left = [generator.choice([*edges, generator.randrange(lanes.LIMIT)]) for _ in range(size)]
    right = generator.sample(left, size)

    assert lanes.maximum(vector(left), vector(right), size) == vector(list(map(max, left, right)))
    steps = [(lane, value // lanes.STEP) for lane, value in enumerate(left) if value >= lanes.STEP]
    assert list(lanes.descending(vector(left), size)) == sorted(steps, key=lambda pair: -pair[1])
