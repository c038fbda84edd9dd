"""An embedding model that runs in this process, with no key and no PyTorch. Needs the `local` extra."""

from __future__ import annotations

import atexit
import hashlib
import io
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_ai.embeddings import EmbeddingModel, EmbeddingResult, EmbeddingSettings
from pydantic_ai.embeddings.result import EmbedInputType

from ..errors import ConfigurationError
from .pacer import in_thread, start_thread

REPOSITORY = 'Xenova/all-MiniLM-L6-v2'
"""The model's name on the Hugging Face hub."""

_REVISION = '751bff37182d3f1213fa05d7196b954e230abad9'
_TOKENIZER = 'tokenizer.json'
_WEIGHTS = 'onnx/model_quantized.onnx'
# Stored vectors depend on these and on the pooling, so a change needs a new `storage.VERSION`.
_MAX_TOKENS = {'document': 64, 'query': 128}

# Held while native code runs. That keeps embedding to one core, and lets the exit wait for the text in hand:
# a daemon thread that comes back from ONNX Runtime into a closing interpreter aborts the process.
_native = threading.Lock()
atexit.register(_native.acquire, timeout=5)


class LocalEmbeddingModel(EmbeddingModel):
    """The quantized ONNX all-MiniLM-L6-v2. It works in daemon threads, so any event loop can use it."""

    def __init__(self, folder: str | None = None) -> None:
        """Use the model in `folder`, or else the hub's, which is downloaded at first use.

        Raises:
            ConfigurationError: The folder does not hold the model.
        """
        super().__init__()
        self._files = None if folder is None else _files_in(folder)
        self._lock = threading.Lock()
        self._loading: Future[_Encoder] | None = None
        self.status = 'Loading the embedding model'
        """What `load` is doing, in a few words."""

    @property
    def model_name(self) -> str:
        return REPOSITORY

    @property
    def system(self) -> str:
        return 'local'

    @property
    def is_loading(self) -> bool:
        """Whether `load` has begun and not ended."""
        return self._loading is not None and not self._loading.done()

    def load(self) -> Future[_Encoder]:
        """Begin to download and open the model, unless that is done or under way. A failure is tried again."""
        with self._lock:
            if self._loading is None or (self._loading.done() and self._loading.exception()):
                self._loading = start_thread(lambda: _open(*(self._files or self._download())))
            return self._loading

    async def embed(
        self, inputs: str | Sequence[str], *, input_type: EmbedInputType, settings: EmbeddingSettings | None = None
    ) -> EmbeddingResult:
        """Embed the texts one at a time, which is twice as fast as padded batches."""
        texts, _ = self.prepare_embed(inputs, settings)
        loading = self.load()
        vectors = await in_thread(lambda: [loading.result().encode(text, _MAX_TOKENS[input_type]) for text in texts])
        # A folder may hold other weights, whose vectors must not be stored under the same name.
        name = f'{REPOSITORY}@{loading.result().digest}'
        return EmbeddingResult(vectors, inputs=texts, input_type=input_type, model_name=name, provider_name='local')

    def _download(self) -> tuple[Path, Path]:
        hub: Any = import_module('huggingface_hub')

        def fetch(file: str, report: Callable[[float], None]) -> Path:
            # The revision is a commit, so a file that is in the hub's cache costs no request.
            return Path(hub.hf_hub_download(REPOSITORY, file, revision=_REVISION, tqdm_class=_reporter(report)))

        def report(received: float) -> None:
            self.status = f'Downloading {REPOSITORY}: {received / 1e6:.0f} of 23 MB'

        try:
            return fetch(_TOKENIZER, lambda _: None), fetch(_WEIGHTS, report)
        except Exception as error:
            # Only the type: the message may quote a proxy's URL.
            raise ConfigurationError(
                f'The embedding model {REPOSITORY} is not on this machine, and its download failed with '
                f'{type(error).__name__}. Run once with access to the Hugging Face hub, or copy its {_TOKENIZER} and '
                f"{_WEIGHTS} into a folder and give the embedder 'local:<folder>'."
            ) from error


class _Encoder:
    """The opened model. The libraries are imported here, in a thread, because that takes a while."""

    def __init__(self, tokenizer: Path, weights: Path) -> None:
        runtime: Any = import_module('onnxruntime')
        tokenizers: Any = import_module('tokenizers')
        rules, model = tokenizer.read_bytes(), weights.read_bytes()
        self.digest = hashlib.sha256(rules + model).hexdigest()[:16]
        parsed = tokenizers.Tokenizer.from_str(rules.decode())
        parsed.padding = parsed.truncation = None  # The file asks for both.
        self._tokenizer = parsed.compile()
        options = runtime.SessionOptions()
        options.intra_op_num_threads = 1
        # From a path: given bytes, ONNX Runtime keeps a copy of them.
        self._session = runtime.InferenceSession(str(weights), options, providers=['CPUExecutionProvider'])

    def encode(self, text: str, max_tokens: int) -> list[float]:
        with _native:
            tokens: list[int] = self._tokenizer.encode(text).ids
            ids = np.array([[*tokens[:-1][: max_tokens - 1], tokens[-1]]], dtype=np.int64)  # the last marks the end
            inputs = {'input_ids': ids, 'attention_mask': np.ones_like(ids), 'token_type_ids': np.zeros_like(ids)}
            states = self._session.run(None, inputs)[0]
        return states[0].mean(axis=0).tolist()


@lru_cache(maxsize=2)  # Each takes about 120 MB, so rankers share it.
def _open(tokenizer: Path, weights: Path) -> _Encoder:
    try:
        with _native:
            return _Encoder(tokenizer, weights)
    except Exception as error:
        raise ConfigurationError(
            f'The embedding model in {str(tokenizer.parent)!r} could not be opened ({type(error).__name__}). '
            f'Replace its files with those of {REPOSITORY}, and check that the `local` extra is installed whole.'
        ) from error


def _files_in(folder: str) -> tuple[Path, Path]:
    root = Path(folder).expanduser().absolute()
    for weights in (root / _WEIGHTS, root / Path(_WEIGHTS).name):
        if folder and weights.is_file() and (root / _TOKENIZER).is_file():
            return root / _TOKENIZER, weights
    raise ConfigurationError(
        f'The folder {folder!r} does not hold the embedding model. Copy {_TOKENIZER} and {_WEIGHTS} of {REPOSITORY} '
        "into it, or give the embedder 'local' to download them."
    )


def _reporter(report: Callable[[float], None]) -> type:
    """A class of progress bar, as the hub's client wants one, that draws nothing and calls `report` instead."""
    tqdm: Any = import_module('tqdm').tqdm

    class Reporter(tqdm):
        """A `tqdm` that passes its count to `report`."""

        monitor_interval = 0  # no thread of its own

        def __init__(self, **options: Any) -> None:
            tqdm.__init__(self, **{**options, 'file': io.StringIO(), 'disable': False})

        def display(self, *_: Any, **__: Any) -> None:
            bar: Any = self
            report(bar.n)

    return Reporter
