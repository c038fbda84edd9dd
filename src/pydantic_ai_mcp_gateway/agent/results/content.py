"""Makes the files in a tool's result fit for a model, so that none makes an adapter raise or a provider refuse.

A refused file is worse than a failed call: it stays in the history, and so fails every later request too. PydanticAI
itself puts a note in place of a returned file whose type it knows and the model cannot read. That is left to it,
since it decides anew for each model that sees the history. It trusts the label, though, and knows no size limits.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast, get_args

from pydantic_ai.messages import (
    AudioMediaType,
    BinaryContent,
    DocumentMediaType,
    ImageMediaType,
    ModelMessage,
    ToolReturn,
    VideoMediaType,
)
from pydantic_ai.models import AbstractModel, Model
from pydantic_ai.models.fallback import FallbackModel
from pydantic_ai.models.wrapper import WrapperModel

from .file_limits import Footprint, footprints_in, limits_of
from .media import as_text, sniff

_IMAGES = frozenset(get_args(ImageMediaType))
_KNOWN = _IMAGES.union(*map(get_args, (AudioMediaType, VideoMediaType, DocumentMediaType)))
_MEDIA_TYPE = re.compile(r'[\w.+-]{1,30}/[\w.+-]{1,100}', re.ASCII)
_KIND_FLAGS = {'image': 'supports_image_input', 'audio': 'supports_audio_file_input', 'video': 'supports_video_input'}


def for_model(
    value: Any, model: AbstractModel | None, messages: Sequence[ModelMessage] = (), step: list[Footprint] | None = None
) -> Any:
    """A tool's result with each file under its true media type, as its text, or as a note on why it was left out.

    With `None` for an unknown model, only the images and PDFs that are within every provider's limits are kept.
    Blank text is put in quotes for the providers that refuse it.
    A file can become long text, so cut the result after this. The value is not changed.

    The files share a request with those in `messages`, and with those in `step`, which are of the results beside this
    one. The ones that are kept are added to `step`.
    """
    files = _Files(model, messages, [] if step is None else step)
    if not isinstance(value, ToolReturn):
        return files.fit(value)
    result = cast(ToolReturn[Any], value)
    returned, content = files.fit(result.return_value), result.content
    if content is not None and not isinstance(content, str):
        content = files.fit(list(content), as_prompt=True)
    return replace(result, return_value=returned, content=content)


class _Files:
    """Replaces each file in one result with what the model can take: the file, its text, or a note."""

    def __init__(self, model: AbstractModel | None, messages: Sequence[ModelMessage], step: list[Footprint]) -> None:
        self.models = candidate_models(model)
        self.limits, self.messages, self.step = limits_of(self.models), messages, step

    @cached_property
    def history(self) -> list[Footprint]:
        return footprints_in(self.messages)

    def fit(self, value: Any, *, as_prompt: bool = False) -> Any:
        """Fit the value, or each item if it is a list. Model adapters look no deeper for files."""
        if isinstance(value, list):
            return [self.block(item, as_prompt) for item in cast(list[Any], value)]
        return self.block(value, as_prompt)

    def block(self, value: Any, as_prompt: bool) -> Any:
        if isinstance(value, BinaryContent):
            value = self.file(value, as_prompt)
        if isinstance(value, str) and not value.strip() and not all(limits.blank_text for limits in self.limits):
            return json.dumps(value)
        return value

    def file(self, file: BinaryContent, as_prompt: bool) -> BinaryContent | str:
        data, label = file.data, file.media_type.partition(';')[0].strip().lower()
        label = label if _MEDIA_TYPE.fullmatch(label) else 'application/octet-stream'
        if (media_type := sniff(data, label)) is not None:
            why = self.objection(data, media_type, as_prompt)
        elif text := as_text(data, file.media_type):
            return text
        else:
            why = 'it is empty' if not data else 'its bytes are not of a type that the model can read'
        if media_type is None or why is not None:
            return f'(A file of type {media_type or label} and {len(data):,} bytes was left out: {why}.)'
        self.step.append(Footprint.of(data, media_type))
        if media_type == file.media_type:
            return file
        relabelled = BinaryContent(
            data, media_type=media_type, identifier=file.identifier, vendor_metadata=file.vendor_metadata
        )
        return BinaryContent.narrow_type(relabelled)

    def objection(self, data: bytes, media_type: str, as_prompt: bool) -> str | None:
        if not self.models:
            readable = media_type in _IMAGES or media_type == 'application/pdf'
        else:
            left_to_pydantic_ai = media_type in _KNOWN and not as_prompt
            readable = left_to_pydantic_ai or all(_reads(model, media_type) for model in self.models)
        if not readable:
            return 'the model cannot read this type'
        if media_type == 'image/png' and data[12:16] == b'IHDR' and b'IEND' not in data:
            return 'it is cut short'
        objections = (limits.objection(data, media_type, self.step, self.history) for limits in self.limits)
        return next(filter(None, objections), None)


def candidate_models(model: AbstractModel | None) -> list[Model]:
    """The models that may be sent the result; none if that is unknown."""
    if isinstance(model, WrapperModel):
        return candidate_models(model.wrapped)
    if isinstance(model, FallbackModel):
        return [candidate for one in model.models for candidate in candidate_models(one)]
    return [cast(Model, model)] if isinstance(model, Model) else []


def _reads(model: Model, media_type: str) -> bool:
    """Whether the model's profile allows the type. One that PydanticAI does not know must be listed there."""
    kind, profile = media_type.partition('/')[0], cast(dict[str, Any], model.profile)
    if not profile.get(_KIND_FLAGS.get(kind, 'supports_document_input'), True):
        return False
    listed = profile.get(f'supported_{kind if kind in _KIND_FLAGS else "document"}_media_types')
    return media_type in (_KNOWN if listed is None else listed)
