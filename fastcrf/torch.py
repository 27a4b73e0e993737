"""A CRF layer for PyTorch, with the interface of pytorch-crf."""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastcrf.core.arrays import int64_range, split_runs
from fastcrf.core.checks import check_count
from fastcrf.core.extras import import_extra
from fastcrf.lattice.constraints import fixed_scores
from fastcrf.torch_operators import Inputs, LogLikelihood

if TYPE_CHECKING:
    import torch
else:
    torch = import_extra("torch", "torch")

__all__ = ["CRF"]

_PYTORCH_CRF_PRIVATE = "_compute_score", "_compute_normalizer", "_viterbi_decode", "_validate"


def _allowed(fixed: Any) -> str:
    return "" if fixed is None else "".join(np.where(np.ravel(fixed) == 0, "1", "0"))


def _check_tensor(name: str, value: Any) -> None:
    if not torch.is_tensor(value):
        raise TypeError(f"{name} must be a tensor, not {type(value).__name__}")


def _decode(inputs: Inputs) -> list[list[int]]:
    with inputs.decodable() as batch:
        return split_runs(batch.lattice.best_labels().tolist(), batch.starts)


def _nbest(inputs: Inputs, n: int) -> list[list[tuple[list[int], float]]]:
    with inputs.decodable() as batch:
        return batch.lattice.most_probable(check_count("n", n), int64_range(inputs.num_tags))


def _outside_graphs(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that returns Python lists, which no graph can hold."""
    if torch.jit.is_tracing():
        raise RuntimeError(
            "torch.jit.trace would keep the example's tags for every input; trace the model up to "
            "its emissions, and call decode or nbest on those"
        )
    # Importing the compiler takes seconds. If it has not been imported, it is not running.
    is_watched = "torch._dynamo" in sys.modules
    return (torch.compiler.disable(function) if is_watched else function)(*arguments)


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
        self.num_tags = num_tags = check_count("num_tags", num_tags)
        self.batch_first = batch_first
        names = list(range(num_tags) if labels is None else labels)
        if len(names) != num_tags or (labels is None and isinstance(constraints, str)):
            raise ValueError(f"labels must name each of the {num_tags} tags")
        self._allowed = _allowed(fixed_scores(constraints, None, names))
        self.start_transitions = torch.nn.Parameter(torch.empty(num_tags))
        self.end_transitions = torch.nn.Parameter(torch.empty(num_tags))
        self.transitions = torch.nn.Parameter(torch.empty(num_tags, num_tags))
        self.reset_parameters()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name in _PYTORCH_CRF_PRIVATE:
            if getattr(cls, name) is not getattr(CRF, name):
                warnings.warn(
                    f"{cls.__name__} overrides pytorch-crf's {name}, which fastcrf's forward and "
                    "decode never call; override those instead, or stay with pytorch-crf",
                    stacklevel=2,
                )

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
            A scalar, or (batch,) for "none". A row that is all masked has 0. In half
            precision or under autocast, one whose emissions overflowed has NaN.
        """
        if reduction not in ("none", "sum", "mean", "token_mean"):
            raise ValueError(f"reduction must be none, sum, mean or token_mean, not {reduction!r}")
        _check_tensor("tags", tags)
        inputs, is_tracing = self._inputs(emissions, mask), torch.jit.is_tracing()
        is_recorded = is_tracing or torch.compiler.is_compiling()
        # A trace may be trained later, whatever it was made under.
        with_gradient = is_tracing or torch.is_grad_enabled()
        operator = torch.ops.fastcrf.log_likelihood if is_recorded else LogLikelihood.apply
        values = operator(tags, with_gradient, *inputs)[0]
        if reduction in ("none", "sum"):
            return values if reduction == "none" else values.sum()
        if reduction == "mean":
            counted = torch.ones_like(values)
        else:
            counted = torch.ones_like(emissions[..., 0]) if mask is None else mask
        return values.sum() / torch.count_nonzero(counted).clamp(min=1).to(values.device)

    def decode(self, emissions: Any, mask: Any = None) -> list[list[int]]:
        """Return each row's best tags, one for each position that the mask keeps."""
        return _outside_graphs(_decode, self._inputs(emissions, mask))

    def nbest(
        self, emissions: Any, n: int, mask: Any = None
    ) -> list[list[tuple[list[int], float]]]:
        """Return each row's n best paths as (tags, probability), the best first."""
        return _outside_graphs(_nbest, self._inputs(emissions, mask), n)

    def marginals(self, emissions: Any, mask: Any = None) -> Any:
        """Return tag probabilities in the shape of `emissions`, 0 where masked, detached."""
        emissions, mask, chain, *layer = self._inputs(emissions, mask)
        return torch.ops.fastcrf.marginals(emissions.detach(), mask, chain.detach(), *layer)

    # Private in pytorch-crf, but models call them. All but `_validate` take the time axis first.

    def _compute_score(self, emissions: Any, tags: Any, mask: Any) -> Any:
        """Return each row's sum of the scores along its tags."""
        kept, n_steps = mask.bool(), len(mask)
        tags = tags.long() * kept
        steps = torch.arange(n_steps, device=kept.device)[:, None]
        latest = torch.where(kept, steps, -1).cummax(0).values  # the last kept step so far, or -1
        before = torch.cat((torch.full_like(latest[:1], -1), latest[:-1]))
        transitions = self.transitions[tags.gather(0, before.clamp(min=0)), tags]
        entering = torch.where(before < 0, self.start_transitions[tags], transitions)
        scores = entering + emissions.gather(2, tags[..., None])[..., 0]
        ends = self.end_transitions[tags.gather(0, latest[-1:].clamp(min=0))[0]]
        return torch.where(kept, scores, 0).sum(0) + torch.where(kept.any(0), ends, 0)

    def _compute_normalizer(self, emissions: Any, mask: Any) -> Any:
        """Return each row's log Z: the score of any allowed path, less its log-likelihood."""
        tags = torch.zeros_like(mask, dtype=torch.long)
        best = [tag for path in CRF._viterbi_decode(self, emissions, mask) for tag in path]
        tags.T[mask.T.bool()] = torch.tensor(best, dtype=torch.long, device=tags.device)
        own_emissions, own_tags, own_mask = self._in_own_order(emissions, tags, mask)
        log_likelihood = CRF.forward(self, own_emissions, own_tags, own_mask, "none")
        return CRF._compute_score(self, emissions, tags, mask) - log_likelihood

    def _viterbi_decode(self, emissions: Any, mask: Any) -> list[list[int]]:
        return CRF.decode(self, *self._in_own_order(emissions, mask))

    def _validate(self, emissions: Any, tags: Any = None, mask: Any = None) -> None:
        inputs = self._inputs(emissions, mask)
        inputs.arrays()
        if tags is not None:
            inputs.array(tags, "tags", emissions.shape[:2])

    def _in_own_order(self, *time_first: Any) -> list[Any]:
        return [tensor.transpose(0, 1) if self.batch_first else tensor for tensor in time_first]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of pytorch-crf's layer have no constraints; earlier ones of ours have `_fixed`.
        fixed = state.pop("_fixed", None)
        super().__setstate__({"_allowed": _allowed(fixed and np.frombuffer(fixed)), **state})

    def _inputs(self, emissions: Any, mask: Any) -> Inputs:
        if not (torch.is_tensor(emissions) and emissions.is_floating_point()):
            raise TypeError("emissions must be a tensor of floats")
        if mask is not None:
            _check_tensor("mask", mask)
        parts = self.transitions.reshape(-1), self.start_transitions, self.end_transitions
        is_half = emissions.dtype in (torch.float16, torch.bfloat16)
        may_overflow = is_half or torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled()
        layer = self.num_tags, bool(self.batch_first), self._allowed
        return Inputs(emissions, mask, torch.cat(parts), *layer, may_overflow)
