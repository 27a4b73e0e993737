"""Runs a frozen transformer from Hugging Face on words. Only this module knows its libraries."""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, starts_of
from fastcrf.core.concurrency import PerProcessLock
from fastcrf.core.extras import import_extra

_DEPTH = 2 / 3  # of the layers run. The ones above do no better as features
_LONGEST_WINDOW = 512  # sub-words. Attention takes the square of that
_MARGIN = 8  # a window keeps no vector from this share of it next to a cut: 1 / 8
_BATCH_SUB_WORDS = {"cpu": 1024, "cuda": 16384, "mps": 8192}  # with their padding
_SAMPLED_WEIGHTS = 4096  # of each matrix, for the digest
_HALF_PRECISION = {"avx512_bf16", "amx_bf16"}  # without one, bfloat16 is slower than float32


class NotAvailable(ValueError):
    """The network is not there, or cannot be loaded safely."""


class Window(NamedTuple):
    """Some sub-words of a text, by their places among those of all the texts."""

    start: int
    stop: int
    first_kept: int  # the vectors outside this range are taken from the windows beside it
    last_kept: int


def windows(start: int, stop: int, size: int) -> Iterator[Window]:
    """Cover a text, so that each sub-word is kept once, and sees context on both sides."""
    kept, margin = start, size // _MARGIN
    while kept < stop:
        first = max(min(kept - margin, stop - size), start)
        last = min(first + size, stop)
        yield Window(first, last, kept, kept := stop if last == stop else last - margin)


def _batches(all_windows: list[Window], most: int) -> Iterator[list[Window]]:
    """Group windows of like length, so that little of a batch is padding."""
    by_length = sorted(all_windows, key=lambda window: window.start - window.stop)
    first = 0
    while first < len(by_length):
        count = max(most // (by_length[first].stop - by_length[first].start + 2), 1)
        yield by_length[first : first + count]
        first += count


@contextlib.contextmanager
def _quietly(logging: Any) -> Iterator[None]:
    """Hide the report on the layers that are left out, and progress bars in a log file."""
    verbosity = logging.get_verbosity()
    hides_bars = logging.is_progress_bar_enabled() and not (sys.stderr and sys.stderr.isatty())
    logging.set_verbosity_error()
    if hides_bars:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if hides_bars:
            logging.enable_progress_bar()


def _device(torch: Any) -> tuple[str, bool]:
    """Return where to run, and whether bfloat16 is fast there."""
    if torch.cuda.is_available():
        return "cuda", torch.cuda.is_bf16_supported(including_emulation=False)
    if torch.backends.mps.is_available():
        return "mps", False
    with contextlib.suppress(OSError):
        return "cpu", not _HALF_PRECISION.isdisjoint(Path("/proc/cpuinfo").read_text().split())
    return "cpu", False


class Network:
    """The lower layers of a transformer. Threads may share it, and take turns."""

    def __init__(self, place: str, revision: str | None, is_offline: bool) -> None:
        self._torch = import_extra("torch", "transformer")
        library = import_extra("transformers", "transformer")
        options = {"revision": revision, "local_files_only": is_offline}
        self.revision, self._lock = None, PerProcessLock()
        with _quietly(library.utils.logging):
            if not os.path.isdir(place):
                hub = import_extra("huggingface_hub", "transformer")
                path = hub.hf_hub_download(place, "config.json", **options)
                self.revision = options["revision"] = Path(path).parent.name
            options["trust_remote_code"] = False
            config = library.AutoConfig.from_pretrained(place, **options)
            self._model = self._lower_layers(library, place, config, options)
            self._tokenizer = library.AutoTokenizer.from_pretrained(
                place, add_prefix_space=True, split_special_tokens=True, **options
            )
        self._learn_the_tokenizer(config)
        self.width, self.digest = int(config.hidden_size), self._digest()
        self._device, self._has_bfloat16 = _device(self._torch)
        self._model.to(self._device)

    def _lower_layers(self, library: Any, place: str, config: Any, options: dict[str, Any]) -> Any:
        if getattr(config, "quantization_config", None):
            raise ValueError("it is quantised, which needs further code to run")
        self.n_layers = config.num_hidden_layers = max(round(_DEPTH * config.num_hidden_layers), 1)
        if getattr(config, "layer_types", None):
            config.layer_types = config.layer_types[: self.n_layers]
        load = functools.partial(
            library.AutoModel.from_pretrained,
            place,
            config=config,
            dtype=self._torch.float32,
            use_safetensors=True,  # never a pickle
            output_loading_info=True,
            **options,
        )
        try:  # named here, because a configuration could name code on the hub
            model, report = load(attn_implementation="sdpa")
        except ValueError:
            model, report = load(attn_implementation="eager")
        if missing := sorted(key for key in report["missing_keys"] if "pooler" not in key):
            raise ValueError(f"its file lacks weights, such as {missing[0]}")
        return (model.get_encoder() if config.is_encoder_decoder else model).eval()

    def _learn_the_tokenizer(self, config: Any) -> None:
        """Find the marks that it puts around a text, and how many sub-words fit between them."""
        tokenizer = self._tokenizer
        if not tokenizer.is_fast or len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
            raise ValueError("it has no tokenizer.json, or like vocabulary")
        marked = tokenizer(["a"], is_split_into_words=True)
        own = [k for k, word in enumerate(marked.word_ids()) if word is not None]
        self._marks = marked["input_ids"][: own[0]], marked["input_ids"][own[-1] + 1 :]
        self._padding = getattr(config, "pad_token_id", None) or 0
        most, n_positions = (
            tokenizer.model_max_length,
            getattr(config, "max_position_embeddings", 0),
        )
        if 0 < (n_positions or 0) < most:
            most = n_positions - 2  # RoBERTa's positions count from 2
        self._window = min(most, _LONGEST_WINDOW) - sum(map(len, self._marks))

    def _digest(self) -> str:
        """Tell this network from any other, alike on every machine, and without reading it all."""
        digest = hashlib.sha256()
        for name, weights in sorted(self._model.named_parameters()):
            if "pooler" not in name:
                flat = weights.detach().flatten()
                digest.update(flat[:: len(flat) // _SAMPLED_WEIGHTS + 1].numpy().tobytes())
        return digest.hexdigest()[:16]

    def vectors(
        self,
        texts: Sequence[Sequence[str]],
        is_exact: bool = False,
        report: Callable[[int], None] = lambda _: None,
    ) -> tuple[Array, Array]:
        """Return each word's vector, the mean of its sub-words', and how many of those it has.

        Unless `is_exact`, the products are in bfloat16 where that is fast. `report` is told the
        number of words in each batch.
        """
        torch, n_words = self._torch, sum(map(len, texts))
        sums = torch.zeros((n_words, self.width), dtype=torch.float32, device="cpu")
        is_half = self._has_bfloat16 and not is_exact
        with self._lock(), torch.no_grad(), torch.autocast(self._device, torch.bfloat16, is_half):
            ids, owners, starts = self._sub_words(texts)
            bounds = zip(starts.tolist(), starts[1:].tolist(), strict=False)
            all_windows = [window for text in bounds for window in windows(*text, self._window)]
            is_first = np.diff(owners, prepend=-1) > 0
            for batch in _batches(all_windows, _BATCH_SUB_WORDS[self._device]):
                places, states = self._run(batch, ids)
                sums.index_add_(0, torch.from_numpy(owners[places]), states)
                report(int(is_first[places].sum()))
        counts, means = np.bincount(owners, minlength=n_words), sums.numpy()
        means /= np.maximum(counts, 1).astype(np.float32)[:, np.newaxis]
        return means, counts

    def _sub_words(self, texts: Sequence[Sequence[str]]) -> tuple[Array, Array, Array]:
        """Return the sub-words of all texts, the word that each is of, and where texts start."""
        filled = [list(words) for words in texts if words]
        options = {"is_split_into_words": True, "add_special_tokens": False, "verbose": False}
        encodings = self._tokenizer(filled, **options).encodings if filled else []
        firsts = starts_of(list(map(len, filled))).tolist()
        ids = [sub_word for encoding in encodings for sub_word in encoding.ids]
        owners = [n + word for n, e in zip(firsts, encodings, strict=False) for word in e.word_ids]
        lengths = list(map(len, encodings))
        return np.array(ids, np.int64), np.array(owners, np.int64), starts_of(lengths)

    def _run(self, batch: list[Window], ids: Array) -> tuple[Array, Any]:
        """Return the places of the sub-words that these windows keep, and their vectors."""
        before, after = self._marks
        shape = len(batch), len(before) + batch[0].stop - batch[0].start + len(after)
        inputs, mask = np.full(shape, self._padding, np.int64), np.zeros(shape, np.int64)
        is_kept = np.zeros(shape, bool)
        for row, (start, stop, first_kept, last_kept) in enumerate(batch):
            size, shift = len(before) + stop - start + len(after), len(before) - start
            inputs[row, :size], mask[row, :size] = [*before, *ids[start:stop].tolist(), *after], 1
            is_kept[row, shift + first_kept : shift + last_kept] = True
        inputs, mask, is_kept = (
            self._torch.from_numpy(array).to(self._device) for array in (inputs, mask, is_kept)
        )
        states = self._model(input_ids=inputs, attention_mask=mask).last_hidden_state
        places = np.concatenate([np.arange(*window[2:]) for window in batch])
        return places, states[is_kept].float().cpu()


def network_at(place: str, revision: str | None = None) -> Network:
    """Load a network by its folder, or by its name on the hub."""
    try:
        if not os.path.isdir(place):
            return _from_hub(place, revision)
        files = sorted(entry for entry in Path(place).iterdir() if entry.is_file())
        return _from_folder(place, tuple((file.name, file.stat().st_mtime_ns) for file in files))
    except (ModuleNotFoundError, MemoryError):
        raise
    except Exception as error:  # the hub, its HTTP client and safetensors each have their own
        reason = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        if os.path.isabs(place) and not os.path.isdir(place):
            reason = "there is no such folder"
        raise NotAvailable(f"the transformer {place} cannot be loaded: {reason}") from error


@functools.lru_cache(maxsize=1)
def _from_folder(place: str, _stamps: Any) -> Network:
    return Network(place, None, is_offline=True)


@functools.lru_cache(maxsize=1)
def _from_hub(name: str, revision: str | None) -> Network:
    if revision is not None:  # it never changes, so the cache will do
        with contextlib.suppress(OSError, ValueError):
            return Network(name, revision, is_offline=True)
    return Network(name, revision, is_offline=False)
