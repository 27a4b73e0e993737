"""The PyTorch layer's work as registered operators, which compilers and tracers can record.

Each takes the layer's `emissions`, `mask` and `chain` (transitions, start and end in one vector),
and a description of the layer. Shapes are checked inside, where they are real.
"""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.extras import import_extra
from fastcrf.lattice.lattice import NoPathError
from fastcrf.lattice.padded_batch import PaddedBatch, overflowed
from fastcrf.lattice.state_spaces import Structure, state_space
from fastcrf.lattice.topology import Topology

if TYPE_CHECKING:
    import torch
else:
    torch = import_extra("torch", "torch")

_SCHEMA = (
    "Tensor emissions, Tensor? mask, Tensor chain, "
    "int num_tags, bool batch_first, str allowed, bool may_overflow"
)


class Inputs(NamedTuple):
    """The arguments that all the operators take, as `_SCHEMA` lists them."""

    emissions: Any
    mask: Any
    chain: Any
    num_tags: int
    batch_first: bool
    allowed: str  # "0" or "1" per cell of `fixed_scores`, or empty
    may_overflow: bool  # emissions that are not finite are then no mistake

    @property
    def dtype(self) -> Any:
        is_double = torch.float64 in (self.emissions.dtype, self.chain.dtype)
        return torch.float64 if is_double else torch.float32

    def by_batch(self, tensor: Any) -> Any:
        """Swap between the layer's order of axes and batch first, in either direction."""
        return tensor if self.batch_first else tensor.swapaxes(0, 1)

    def array(self, tensor: Any, name: str, shape: Any) -> Array:
        """Check a tensor's shape, and return it as a NumPy array with the batch first."""
        if tensor.shape != shape:
            raise ValueError(
                f"{name} must have the shape {tuple(shape)}, to match emissions, not "
                f"{tuple(tensor.shape)}"
            )
        tensor = tensor.detach().cpu()
        return self.by_batch((tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy())

    def tensor(self, array: Array) -> Any:
        return torch.from_numpy(array).to(self.emissions.device, self.dtype).contiguous()

    def arrays(self) -> tuple[Array, Array]:
        """Return the emissions, and which positions are kept."""
        shape = self.emissions.shape
        if len(shape) != 3 or shape[2] != self.num_tags:
            axes = "batch, time" if self.batch_first else "time, batch"
            raise ValueError(
                f"emissions must have the shape ({axes}, {self.num_tags}), not {tuple(shape)}"
            )
        scores = self.array(self.emissions, "emissions", shape)
        if self.mask is None:
            return scores, np.ones(scores.shape[:2], bool)
        return scores, self.array(self.mask, "mask", shape[:2]) != 0

    def lost(self, scores: Array, kept: Array, tags: Array | None = None) -> Array:
        """Say which sequences are lost to overflow."""
        return overflowed(scores, kept, tags) if self.may_overflow else np.zeros(len(kept), bool)

    @contextlib.contextmanager
    def batch(self, scores: Array, kept: Array) -> Iterator[PaddedBatch]:
        topology = _topology(self.num_tags, self.allowed, self.dtype == torch.float64)
        batch = PaddedBatch(scores, kept, self.chain.detach().cpu().double().numpy(), topology)
        try:
            yield batch
        except NoPathError as error:
            raise batch.no_path(error) from None

    def decodable(self) -> contextlib.AbstractContextManager[PaddedBatch]:
        """Return the batch, with zeros for sequences that overflowed: training must go on."""
        scores, kept = self.arrays()
        if (lost := self.lost(scores, kept)).any():
            warnings.warn("emissions overflowed; their sequences get arbitrary tags", stacklevel=1)
            scores = np.where(lost[:, np.newaxis, np.newaxis], 0, scores)
        return self.batch(scores, kept)


@functools.lru_cache(16)
def _topology(n_labels: int, allowed: str, is_double: bool) -> Topology:
    fixed = np.where([cell == "1" for cell in allowed], 0, -np.inf).reshape(n_labels + 1, -1)
    space, dtype = state_space(Structure(), range(n_labels)), "float64" if is_double else "float32"
    return Topology(space, fixed if allowed else None, n_labels, dtype, "dense")


def _log_likelihood(tags: Any, with_gradient: bool, *arguments: Any) -> Any:
    """Return each sequence's value, and its gradients for the emissions and for the chain."""
    inputs = Inputs(*arguments)
    (scores, kept), shape = inputs.arrays(), inputs.emissions.shape
    is_partial = tags.dtype == torch.bool and tags.dim() == 3
    gold = inputs.array(tags, "tags", shape if is_partial else shape[:2])
    if gold.dtype.kind not in "biu":
        raise TypeError(f"tags must be integers, not {tags.dtype}")
    lost = inputs.lost(scores, kept, gold)
    with inputs.batch(scores, kept & ~lost[:, np.newaxis]) as batch:
        values, gradient = batch.log_likelihood(gold, with_gradient)
    tokens, chain = batch.gradients(gradient) if with_gradient else (np.zeros(0), np.zeros(0))
    values = values.astype(float)
    for array in (values, tokens, chain) if with_gradient else (values,):
        array[lost] = np.nan
    return inputs.tensor(values), inputs.tensor(tokens), inputs.tensor(chain)


def _fake_log_likelihood(tags: Any, with_gradient: bool, *arguments: Any) -> Any:
    inputs = Inputs(*arguments)
    shape = inputs.by_batch(inputs.emissions).shape
    gradients = (shape, (shape[0], inputs.chain.shape[0])) if with_gradient else ((0,), (0,))
    return tuple(inputs.emissions.new_empty(s, dtype=inputs.dtype) for s in (shape[:1], *gradients))


def _marginals(*arguments: Any) -> Any:
    inputs = Inputs(*arguments)
    scores, kept = inputs.arrays()
    lost = inputs.lost(scores, kept)[:, np.newaxis]
    with inputs.batch(scores, kept & ~lost) as batch:
        marginals = batch.padded(batch.lattice.posterior(marginals=True).marginals)
    marginals[kept & lost] = np.nan
    return inputs.tensor(inputs.by_batch(marginals))


def _fake_marginals(*arguments: Any) -> Any:
    inputs = Inputs(*arguments)
    return inputs.emissions.new_empty(inputs.emissions.shape, dtype=inputs.dtype)


def _viterbi(*arguments: Any) -> Any:
    inputs = Inputs(*arguments)
    tags = np.full(inputs.by_batch(inputs.emissions).shape[:2], -1, np.int64)
    with inputs.decodable() as batch:
        tags[inputs.arrays()[1]] = batch.lattice.best_labels()
    return torch.from_numpy(inputs.by_batch(tags)).to(inputs.emissions.device).contiguous()


def _fake_viterbi(emissions: Any, *others: Any) -> Any:
    return emissions.new_empty(emissions.shape[:2], dtype=torch.int64)


def _save(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.set_materialize_grads(False)
    ctx.batch_first = Inputs(*inputs[2:]).batch_first
    ctx.save_for_backward(*output[1:])


def _backward(ctx: Any, weights: Any, *of_gradients: Any) -> Any:
    """Multiply the gradients that the forward pass saved by the incoming one, `weights`.

    Those gradients are outputs of the operator too, so a second derivative shows up here as
    `of_gradients`, and is refused.
    """
    if any(gradient is not None for gradient in of_gradients):
        raise RuntimeError(
            "fastcrf.torch.CRF has no second derivative, which a gradient penalty or a Hessian "
            "needs; detach its gradient, or use pytorch-crf for that term"
        )
    if weights is None:
        return (None,) * 9
    tokens, chain = ctx.saved_tensors
    tokens = tokens * weights[:, None, None]
    tokens = tokens if ctx.batch_first else tokens.transpose(0, 1)
    return None, None, tokens, None, (chain * weights[:, None]).sum(0), None, None, None, None


_library = torch.library.Library("fastcrf", "FRAGMENT")
_library.define(
    f"log_likelihood(Tensor tags, bool with_gradient, {_SCHEMA}) -> (Tensor, Tensor, Tensor)"
)
_library.define(f"marginals({_SCHEMA}) -> Tensor")
_library.define(f"viterbi({_SCHEMA}) -> Tensor")
_library.impl("viterbi", _viterbi, "CompositeExplicitAutograd")
_library.impl("log_likelihood", _log_likelihood, "CompositeExplicitAutograd")
_library.impl("marginals", _marginals, "CompositeExplicitAutograd")
torch.library.register_fake("fastcrf::log_likelihood", _fake_log_likelihood, lib=_library)
torch.library.register_fake("fastcrf::marginals", _fake_marginals, lib=_library)
torch.library.register_fake("fastcrf::viterbi", _fake_viterbi, lib=_library)
torch.library.register_autograd(
    "fastcrf::log_likelihood", _backward, setup_context=_save, lib=_library
)


class LogLikelihood(torch.autograd.Function):
    """The operator and its derivative again, for `torch.func`, which takes no registered one."""

    generate_vmap_rule = True
    setup_context, backward = staticmethod(_save), staticmethod(_backward)

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return torch.ops.fastcrf.log_likelihood(*arguments)
