"""A CRF layer for PyTorch, with the interface of pytorch-crf."""

import sys
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastcrf import torch_graph
from fastcrf.core.arrays import int64_range, split_runs
from fastcrf.core.checks import check_count
from fastcrf.core.extras import import_extra
from fastcrf.features.labels import number_labels
from fastcrf.lattice.constraints import fixed_scores
from fastcrf.torch_operators import Inputs, LogLikelihood
from fastcrf.train.problem.class_weight import label_offsets

if TYPE_CHECKING:
    import torch
    from torch import Tensor
else:
    torch = import_extra("torch", "torch")
    Tensor = torch.Tensor

__all__ = ["CRF"]

_HF_MARK = "_is_hf_initialized"
_AS_ALLOCATED = weakref.WeakKeyDictionary[Any, dict[str, Any]]()  # per layer, copies of parameters
_PYTORCH_CRF_PRIVATE = "_compute_score", "_compute_normalizer", "_viterbi_decode", "_validate"


def _allowed(fixed: Any) -> str:
    return "" if fixed is None else "".join(np.where(np.ravel(fixed) == 0, "1", "0"))


def _offsets(class_weight: Any, names: list[Any]) -> list[float]:
    if class_weight is None:
        return [0.0] * len(names)
    if isinstance(class_weight, str):
        raise ValueError("the layer cannot count the labels, so class_weight must be a dict")
    if isinstance(class_weight, Mapping) and (
        unknown := [c for c in class_weight if c not in names]
    ):
        raise ValueError(f"class_weight names {unknown[0]!r}, which is no tag; see labels")
    return list(map(float, label_offsets(class_weight, number_labels(names))))


def _is_exporting() -> bool:
    """Say if a graph is being made for use without fastcrf."""
    if torch.jit.is_tracing():
        return bool(torch.onnx.is_in_onnx_export())
    return bool(getattr(torch.compiler, "is_exporting", bool)())  # which is from PyTorch 2.7


def _padded(tensor: Tensor, axis: int) -> Tensor:
    shape = [1 if k == axis else size for k, size in enumerate(tensor.shape)]
    return torch.cat((tensor, tensor.new_zeros(shape)), axis)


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
    if torch.jit.is_tracing() or _is_exporting():
        raise RuntimeError(
            "torch.jit.trace and export would keep the example's tags for every input; "
            "call viterbi, which returns a tensor"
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
        Each tag's name, for `constraints` and `class_weight`. By default, its number.
    class_weight : dict, optional
        As for `fastcrf.CRF`: train so that each tag's odds are multiplied by its weight. It changes
        `forward` alone, and is not part of the state dict.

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
        class_weight: Mapping[Any, float] | None = None,
    ) -> None:
        super().__init__()
        self.num_tags = num_tags = check_count("num_tags", num_tags)
        self.batch_first = batch_first
        names = list(range(num_tags) if labels is None else labels)
        if len(names) != num_tags or (labels is None and isinstance(constraints, str)):
            raise ValueError(f"labels must name each of the {num_tags} tags")
        self._allowed = _allowed(fixed_scores(constraints, None, names))
        self._set_fixed_scores(_offsets(class_weight, names))
        self.start_transitions = torch.nn.Parameter(torch.empty(num_tags))
        self.end_transitions = torch.nn.Parameter(torch.empty(num_tags))
        self.transitions = torch.nn.Parameter(torch.empty(num_tags, num_tags))
        self.reset_parameters()

    def _set_fixed_scores(self, offsets: list[float]) -> None:
        """These are lists, since transformers leaves a buffer outside the state dict unfilled."""
        self._offsets, self._has_offsets = offsets, any(offsets)
        cells = self._allowed or "1" * (self.num_tags + 1) ** 2
        self._forbidden = [cell == "0" for cell in cells[:-1]] + [False]  # an empty row is allowed

    def __setattr__(self, name: str, value: Any) -> None:
        """Initialise the parameters that transformers 5 has allocated, and neither loaded nor set.

        Its `from_pretrained` builds a model on the meta device, and has no hook for a layer that it
        does not know. But it marks what it has loaded, and each module that it is done with.
        """
        old = vars(self).get("_parameters", {}).get(name)
        if old is not None and old.is_meta and torch.is_tensor(value) and not value.is_meta:
            _AS_ALLOCATED.setdefault(self, {})[name] = value.detach().clone()
        super().__setattr__(name, value)
        for key, first in _AS_ALLOCATED.pop(self, {}).items() if name == _HF_MARK else ():
            own = getattr(self, key)
            if not getattr(own, _HF_MARK, False) and own.allclose(first, 0, 0, equal_nan=True):
                torch.nn.init.uniform_(own, -0.1, 0.1)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        _AS_ALLOCATED.pop(self, None)  # what ``assign=True`` has set is no bare memory

    def __prepare_scriptable__(self) -> "CRF":
        """Mark methods for TorchScript only once it is used, since they cannot then be traced."""
        for method in CRF.decode, CRF.viterbi, CRF.marginals:
            torch.jit.export(method)
        return self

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

    def forward(
        self, emissions: Tensor, tags: Tensor, mask: Tensor | None = None, reduction: str = "sum"
    ) -> Tensor:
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
            raise ValueError(f"reduction must be none, sum, mean or token_mean, not '{reduction}'")
        if torch.jit.is_scripting():
            values = self._scripted_log_likelihood(emissions, tags, mask)
        else:
            values = self._log_likelihood(emissions, tags, mask)
        if reduction in ("none", "sum"):
            return values if reduction == "none" else values.sum()
        if reduction == "mean":
            counted = torch.ones_like(values)
        else:
            counted = torch.ones_like(emissions[..., 0]) if mask is None else mask
        return values.sum() / torch.count_nonzero(counted).clamp(min=1).to(values.device)

    def _log_likelihood(self, emissions: Any, tags: Any, mask: Any) -> Any:
        _check_tensor("tags", tags)
        inputs, is_tracing = self._inputs(emissions, mask), torch.jit.is_tracing()
        if self._has_offsets:  # each tag is entered by a transition or the start, but not the end
            offsets = self._offsets * (self.num_tags + 1) + [0.0] * self.num_tags
            inputs = inputs._replace(chain=inputs.chain + inputs.chain.new_tensor(offsets))
        is_recorded = is_tracing or torch.compiler.is_compiling()
        # A trace may be trained later, whatever it was made under.
        with_gradient = is_tracing or torch.is_grad_enabled()
        operator = torch.ops.fastcrf.log_likelihood if is_recorded else LogLikelihood.apply
        return operator(tags, with_gradient, *inputs)[0]

    def decode(self, emissions: Tensor, mask: Tensor | None = None) -> list[list[int]]:
        """Return each row's best tags, one for each position that the mask keeps."""
        if not torch.jit.is_scripting():
            return _outside_graphs(_decode, self._inputs(emissions, mask))
        tags = self.viterbi(emissions, mask)
        rows = (tags if self.batch_first else tags.t()).unbind()
        return [torch.jit.annotate(list[int], row[row >= 0].tolist()) for row in rows]

    def viterbi(self, emissions: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return the best tags as an integer tensor, with -1 where masked. This can be exported."""
        if torch.jit.is_scripting():
            scores, kept, matrix = self._for_graphs(emissions, mask)
            return self._swapped(torch_graph.viterbi(scores, kept, matrix))
        return self._answer("viterbi", emissions, mask)

    def nbest(
        self, emissions: Any, n: int, mask: Any = None
    ) -> list[list[tuple[list[int], float]]]:
        """Return each row's n best paths as (tags, probability), the best first."""
        return _outside_graphs(_nbest, self._inputs(emissions, mask), n)

    def marginals(self, emissions: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return tag probabilities in the shape of `emissions`, 0 where masked, detached."""
        if torch.jit.is_scripting():
            scores, kept, matrix = self._for_graphs(emissions, mask)
            return self._swapped(torch_graph.marginals(scores, kept, matrix)).detach()
        return self._answer("marginals", emissions, mask)

    def _answer(self, name: str, emissions: Any, mask: Any) -> Any:
        """Call the kernels, or for export the function of that name in standard operators."""
        emissions, mask, chain, *layer = self._inputs(emissions, mask)
        if not _is_exporting():
            return getattr(torch.ops.fastcrf, name)(
                emissions.detach(), mask, chain.detach(), *layer
            )
        function, axis = getattr(torch_graph, name), 1 - self.batch_first
        function = torch.jit.script(function) if torch.jit.is_tracing() else function
        # PyTorch fixes a batch size that is 1 in the example, so the graph works on one row more.
        mask = torch.ones_like(emissions[:, :, 0]) if mask is None else mask
        scores, kept, matrix = self._for_graphs(_padded(emissions, axis), _padded(mask, axis))
        answer = function(scores.detach(), kept, matrix.detach())
        return self._swapped(answer[:, :-1])

    # For `torch_graph`. TorchScript must be able to compile these.

    def _swapped(self, tensor: Tensor) -> Tensor:
        """Swap between the layer's order of axes and time first, in either direction."""
        return tensor.transpose(0, 1) if self.batch_first else tensor

    def _matrix(self) -> Tensor:
        starts = torch.nn.functional.pad(self.start_transitions, [0, 1]).unsqueeze(0)
        return torch.cat(
            (torch.cat((self.transitions, self.end_transitions.unsqueeze(1)), 1), starts)
        )

    def _for_graphs(self, emissions: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        kept = self._swapped(torch.ones_like(emissions[:, :, 0]) if mask is None else mask) != 0
        dtype = torch.float64 if emissions.dtype == torch.float64 else torch.float32
        matrix = self._matrix().to(dtype).clamp(min=-1e30)
        forbidden = torch.tensor(self._forbidden, device=matrix.device).reshape(matrix.shape)
        scores = torch_graph.with_outside(self._swapped(emissions).to(dtype), kept)
        return scores.contiguous(), kept.contiguous(), matrix.masked_fill(forbidden, -1e30)

    def _scripted_log_likelihood(
        self, emissions: Tensor, tags: Tensor, mask: Tensor | None
    ) -> Tensor:
        scores, kept, matrix = self._for_graphs(emissions, mask)
        scores = scores + torch.tensor(self._offsets + [0.0], device=scores.device)  # noqa: RUF005
        if tags.dim() == 3:
            allowed = torch.nn.functional.pad(self._swapped(tags), [0, 1])
            gold = torch_graph.log_partition(scores.masked_fill(~allowed, -1e30), kept, matrix)
        else:
            gold = torch_graph.path_score(scores, self._swapped(tags).long(), kept, matrix)
        return gold - torch_graph.log_partition(scores, kept, matrix)

    # Private in pytorch-crf, but models call them. All but `_validate` take the time axis first.

    def _compute_score(self, emissions: Any, tags: Any, mask: Any) -> Any:
        return torch_graph.path_score(emissions, tags.long(), mask.bool(), self._matrix())

    def _compute_normalizer(self, emissions: Any, mask: Any) -> Any:
        """Return each row's log Z: the score of any allowed path, less its log-likelihood."""
        tags = torch.zeros_like(mask, dtype=torch.long)
        best = [tag for path in CRF._viterbi_decode(self, emissions, mask) for tag in path]
        tags.T[mask.T.bool()] = torch.tensor(best, dtype=torch.long, device=tags.device)
        plain = emissions - emissions.new_tensor(self._offsets)  # since `forward` adds them
        own_emissions, own_tags, own_mask = map(self._swapped, (plain, tags, mask))
        log_likelihood = CRF.forward(self, own_emissions, own_tags, own_mask, "none")
        return CRF._compute_score(self, emissions, tags, mask) - log_likelihood

    def _viterbi_decode(self, emissions: Any, mask: Any) -> list[list[int]]:
        return CRF.decode(self, self._swapped(emissions), self._swapped(mask))

    def _validate(self, emissions: Any, tags: Any = None, mask: Any = None) -> None:
        inputs = self._inputs(emissions, mask)
        inputs.arrays()
        if tags is not None:
            inputs.array(tags, "tags", emissions.shape[:2])

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of pytorch-crf's layer have no constraints; earlier ones of ours have `_fixed`.
        fixed = state.pop("_fixed", None)
        super().__setstate__({"_allowed": _allowed(fixed and np.frombuffer(fixed)), **state})
        self._set_fixed_scores(state.get("_offsets", [0.0] * self.num_tags))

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
