"""Which files a provider takes inline, alone and together. `docs/results.md` names the sources of the figures."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pydantic_ai import RunContext
from pydantic_ai.messages import BinaryContent, ImageUrl, ModelMessage, ToolReturnPart, UserPromptPart
from pydantic_ai.models import Model

from ..._utils import Memo
from .media import longer_side

_ANY = 2**62


@dataclass(frozen=True)
class Footprint:
    """What one file takes up in a request."""

    kind: str
    """`'image'`, `'audio'`, `'video'` or `'document'`."""

    size: int
    """In bytes, which base64 makes a third larger."""

    side: int
    """The longer side of an image in pixels, or 0."""

    @classmethod
    def of(cls, data: bytes, media_type: str) -> Footprint:
        """Measure a file."""
        kind = media_type.partition('/')[0]
        if kind == 'image':
            return cls(kind, len(data), longer_side(data))
        return cls(kind if kind in ('audio', 'video') else 'document', len(data), side=0)


@dataclass(frozen=True)
class FileLimits:
    """One provider's limits on inline files: for each file, for a step and for a request.

    A *step* is the results of one response's calls, which go in one message. A *request* has the history too.
    """

    image_bytes: int = 15_000_000
    image_side: int = _ANY
    document_bytes: int = 15_000_000
    encrypted_pdfs: bool = True
    blank_text: bool = True

    step_images: int = 100
    step_documents: int = 100
    step_bytes: int = 15_000_000

    request_images: int = _ANY
    request_bytes: int = _ANY

    many_images: int = _ANY
    side_among_many: int = _ANY
    """In a request with more than `many_images`, every image is held to this, the earlier ones too."""

    def objection(self, data: bytes, media_type: str, step: Sequence[Footprint], history: Sequence[Footprint]) -> str:
        """Why the file cannot join those of its step and of the history. It is empty if the file can."""
        file = Footprint.of(data, media_type)
        is_image = file.kind == 'image'
        if file.size > (size := self.image_bytes if is_image else self.document_bytes):
            return f'the model takes at most {size:,} bytes'
        if file.side > self.image_side:
            return f'the model takes at most {self.image_side:,} pixels a side'
        if media_type == 'application/pdf' and not self.encrypted_pdfs and re.search(rb'/Encrypt\s*[\d<]', data):
            return 'it is encrypted'
        step, request = [*step, file], [*history, *step, file]
        alike = sum(it.kind == file.kind for it in step)
        if alike > (self.step_images if is_image else self.step_documents) or _size(step) > self.step_bytes:
            return 'the files before it fill the request'
        sides = [it.side for it in request if it.kind == 'image'] if is_image else []
        if len(sides) > self.request_images or _size(request) > self.request_bytes:
            return 'the files in this conversation fill the request'
        if len(sides) > self.many_images and max(sides) > self.side_among_many:
            return (
                f'the model takes at most {self.many_images} images in a conversation where one has more than '
                f'{self.side_among_many:,} pixels a side'
            )
        return ''


# Of Claude's 32 MB for a request, a little is left for the text.
_CLAUDE = FileLimits(
    image_bytes=3_932_160,
    image_side=8_000,
    encrypted_pdfs=False,
    blank_text=False,
    request_images=100,
    request_bytes=22_500_000,
    many_images=20,
    side_among_many=2_000,
)
_BEDROCK = replace(_CLAUDE, image_bytes=3_750_000, document_bytes=4_500_000, step_images=20, step_documents=5)

_steps = Memo[tuple[str, int], list[Footprint]](4_096)


def limits_of(models: Sequence[Model]) -> list[FileLimits]:
    """The limits of each model that may be sent a result. Where none is known, the tightest ones."""
    return [_limits(model) for model in models] or [_BEDROCK]


def files_of_step(ctx: RunContext[Any]) -> list[Footprint]:
    """The files that the calls of the current step have returned so far, through any gateway in this process."""
    return [] if ctx.run_id is None else _steps.get((ctx.run_id, ctx.run_step), list)


def footprints_in(messages: Sequence[ModelMessage]) -> list[Footprint]:
    """The files that a history sends again with each request. An image behind a URL counts, but has no known size."""
    footprints: list[Footprint] = []
    for item in _items(messages):
        if isinstance(item, BinaryContent):
            footprints.append(Footprint.of(item.data, item.media_type))
        elif isinstance(item, ImageUrl):
            footprints.append(Footprint(kind='image', size=0, side=0))
    return footprints


def _items(messages: Sequence[ModelMessage]) -> Iterator[object]:
    for part in (part for message in messages for part in message.parts):
        if isinstance(part, ToolReturnPart):
            yield from part.files
        elif isinstance(part, UserPromptPart) and not isinstance(part.content, str):
            yield from part.content


def _limits(model: Model) -> FileLimits:
    if model.system.startswith('bedrock'):
        return _BEDROCK
    return _CLAUDE if model.system == 'anthropic' or 'claude' in model.model_name else FileLimits()


def _size(files: Sequence[Footprint]) -> int:
    return sum(file.size for file in files)
