"""A CRF layer for PyTorch, with the interface of pytorch-crf."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastcrf.core.arrays import Array, split_runs
from fastcrf.core.checks import check_count
from fastcrf.core.extras import import_extra
from fastcrf.lattice.constraints import fixed_scores
from fastcrf.lattice.lattice import NoPathError
from fastcrf.lattice.padded_batch import PaddedBatch
from fastcrf.lattice.state_spaces import Structure, state_space
from fastcrf.lattice.topology import Topology

if TYPE_CHECKING:
    import torch
else:
    torch = import_extra("torch", "torch")

__all__ = ["CRF"]


@functools.lru_cache(16)
def _topology(n_labels: int, fixed: bytes | None, dtype: str) -> Topology:
    scores = None if fixed is None else np.frombuffer(fixed).reshape(n_labels + 1, -1)
    return Topology(state_space(Structure(), range(n_labels)), scores, n_labels, dtype, "dense")


class _LogLikelihood(torch.autograd.Function):
    """The backward pass is observed minus expected counts, which the forward pass has found."""

    @staticmethod
    def forward(
        context: Any, batch: PaddedBatch, tags: Array, wanted: bool, emissions: Any, chain: Any
    ) -> Any:
        values, context.gradient = batch.log_likelihood(tags, wanted)
        context.batch, context.likes = batch, [(t.device, t.dtype) for t in (emissions, chain)]
        return torch.from_numpy(values.astype(batch.lattice.scores.dtype)).to(emissions.device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, weights: Any) -> Any:
        gradients = context.batch.backward(context.gradient, weights.cpu().double().numpy())
        tensors = (
            torch.from_numpy(g).to(like[1]).to(like[0])
            for g, like in zip(gradients, context.likes, strict=True)
        )
        return None, None, None, *tensors


class CRF(torch.nn.Module):
    """A linear-chain CRF over emission scores.

    The constructor, `forward`, `decode` and the parameters are pytorch-crf's, so its checkpoints
    load. A mask may have holes, or be off at the start or everywhere: the chain joins the positions
    that remain. Work is done on the calling thread, in float32, or float64 if the input is.
    Tensors on another device are copied to the CPU and back; that is untested on a GPU.

    Parameters
    ----------
    num_tags : int
    batch_first : bool, default False
        Whether tensors are (batch, time, ...) rather than (time, batch, ...).
    constraints : {"BIO", "IOBES", "BILOU"} or list of (from, to), optional
        As for `fastcrf.CRF`. They are not part of the state dict.
    labels : list, optional
        Each tag's name, for `constraints`. By default, its number.

    Attributes
    ----------
    start_transitions, end_transitions : (num_tags,) Parameter
    transitions : (num_tags, num_tags) Parameter, indexed [from, to]
    """

    def __init__(
        self,
        num_tags: int,
        batch_first: bool = False,
        *,
        constraints: Any = None,
        labels: Sequence[Any] | None = None,
    ) -> None:
        super().__init__()
        self.num_tags, self.batch_first = check_count("num_tags", num_tags), batch_first
        names = list(range(num_tags) if labels is None else labels)
        if len(names) != num_tags or (labels is None and isinstance(constraints, str)):
            raise ValueError(f"labels must name each of the {num_tags} tags")
        fixed = fixed_scores(constraints, None, names)
        self._fixed = None if fixed is None else fixed.tobytes()
        self.start_transitions = torch.nn.Parameter(torch.empty(num_tags))
        self.end_transitions = torch.nn.Parameter(torch.empty(num_tags))
        self.transitions = torch.nn.Parameter(torch.empty(num_tags, num_tags))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the parameters uniformly from -0.1 to 0.1."""
        for parameter in (self.start_transitions, self.end_transitions, self.transitions):
            torch.nn.init.uniform_(parameter, -0.1, 0.1)

    def extra_repr(self) -> str:
        return f"num_tags={self.num_tags}"

    def forward(self, emissions: Any, tags: Any, mask: Any = None, reduction: str = "sum") -> Any:
        """Return the log-likelihood of `tags`. Negate it for a loss.

        Parameters
        ----------
        emissions : (time, batch, num_tags) Tensor
        tags : (time, batch) integer Tensor
            Ignored where the mask is off. For partial labels, a bool Tensor with the shape of
            `emissions`, which marks each position's candidates.
        mask : (time, batch) Tensor, optional
        reduction : {"sum", "mean", "token_mean", "none"}, default "sum"

        Returns
        -------
        Tensor
            A scalar, or (batch,) for "none". A row that is all masked has 0.
        """
        if reduction not in ("none", "sum", "mean", "token_mean"):
            raise ValueError(f"reduction must be none, sum, mean or token_mean, not {reduction!r}")
        chain = self._chain()
        with self._batch(emissions, mask, chain) as batch:
            is_partial = torch.is_tensor(tags) and tags.dtype == torch.bool and tags.dim() == 3
            gold = self._array(tags, "tags", emissions.shape if is_partial else emissions.shape[:2])
            if gold.dtype.kind not in "biu":
                raise TypeError(f"tags must be integers, not {tags.dtype}")
            wanted = torch.is_grad_enabled() and (emissions.requires_grad or chain.requires_grad)
            values = _LogLikelihood.apply(batch, gold, wanted, self._by_batch(emissions), chain)
        if reduction == "none":
            return values
        counts = {"sum": 1, "mean": len(values), "token_mean": int(batch.starts[-1])}
        return values.sum() / max(counts[reduction], 1)

    def decode(self, emissions: Any, mask: Any = None) -> list[list[int]]:
        """Return each row's best tags, one for each position that the mask keeps."""
        with self._batch(emissions, mask, self._chain()) as batch:
            return split_runs(batch.lattice.best_labels().tolist(), batch.starts)

    def nbest(
        self, emissions: Any, n: int, mask: Any = None
    ) -> list[list[tuple[list[int], float]]]:
        """Return each row's n best paths as (tags, probability), the best first."""
        with self._batch(emissions, mask, self._chain()) as batch:
            return batch.lattice.most_probable(check_count("n", n), np.arange(self.num_tags))

    def marginals(self, emissions: Any, mask: Any = None) -> Any:
        """Return tag probabilities in the shape of `emissions`, 0 where masked, detached."""
        with self._batch(emissions, mask, self._chain()) as batch:
            rows = batch.lattice.posterior(marginals=True).marginals
        return self._by_batch(torch.from_numpy(batch.padded(rows))).to(emissions.device)

    def _chain(self) -> Any:
        return torch.cat(
            (self.transitions.reshape(-1), self.start_transitions, self.end_transitions)
        )

    def _by_batch(self, tensor: Any) -> Any:
        return tensor if self.batch_first else tensor.transpose(0, 1)

    def _array(self, tensor: Any, name: str, shape: Any) -> Array:
        if not torch.is_tensor(tensor):
            raise TypeError(f"{name} must be a tensor, not {type(tensor).__name__}")
        if tensor.shape != shape:
            raise ValueError(
                f"{name} must have the shape {tuple(shape)}, to match emissions, not "
                f"{tuple(tensor.shape)}"
            )
        tensor = self._by_batch(tensor.detach().cpu())
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()

    @contextlib.contextmanager
    def _batch(self, emissions: Any, mask: Any, chain: Any) -> Iterator[PaddedBatch]:
        if not (torch.is_tensor(emissions) and emissions.is_floating_point()):
            raise TypeError("emissions must be a tensor of floats")
        if emissions.dim() != 3 or emissions.shape[2] != self.num_tags:
            axes = "batch, time" if self.batch_first else "time, batch"
            raise ValueError(
                f"emissions must have the shape ({axes}, {self.num_tags}), not "
                f"{tuple(emissions.shape)}"
            )
        scores = self._array(emissions, "emissions", emissions.shape)
        kept = (
            np.ones(scores.shape[:2], bool)
            if mask is None
            else self._array(mask, "mask", emissions.shape[:2]) != 0
        )
        dtype = "float64" if torch.float64 in (emissions.dtype, chain.dtype) else "float32"
        batch = PaddedBatch(
            scores,
            kept,
            chain.detach().cpu().double().numpy(),
            _topology(self.num_tags, self._fixed, dtype),
        )
        try:
            yield batch
        except NoPathError as error:
            raise batch.no_path(error) from None
