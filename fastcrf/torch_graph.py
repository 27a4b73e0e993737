"""The PyTorch layer's recursions in standard operators, for export and TorchScript.

Emissions are (time, batch, tags + 1). The extra tag stands for "outside the sequence": its row of
`matrix` has the start scores, and its column the end scores. A masked position changes nothing, so
a mask may have holes. -1e30 stands for -inf, which ONNX's ReduceLogSumExp may turn into NaN.
"""

from typing import TYPE_CHECKING

from fastcrf.core.extras import import_extra

if TYPE_CHECKING:
    import torch
    from torch import Tensor
else:
    torch = import_extra("torch", "torch")
    Tensor = torch.Tensor


def with_outside(emissions: Tensor, kept: Tensor) -> Tensor:
    scores = torch.where(kept.unsqueeze(2), emissions, torch.zeros_like(emissions))
    return torch.nn.functional.pad(scores.clamp(min=-1e30), [0, 1], value=-1e30)


def _step(
    alpha: Tensor, scores: Tensor, kept: Tensor, matrix: Tensor, is_max: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the next alpha with a maximum of 0, what was subtracted, and a row to remember.

    That row has each tag's best predecessor, or without `is_max` its alpha less its own score.
    """
    paths = alpha.unsqueeze(2) + matrix
    if is_max:
        prior, remembered = paths.max(1)
    else:
        prior = paths.logsumexp(1)
        remembered = prior.clone()
    top = (prior + scores).amax(1)
    alpha = torch.where(kept.unsqueeze(1), prior + scores - top.unsqueeze(1), alpha)
    return alpha, torch.where(kept, top, torch.zeros_like(top)), remembered


def _step_back(tags: Tensor, predecessors: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    before = predecessors.gather(1, tags.unsqueeze(1)).squeeze(1)
    return torch.where(kept, before, tags), torch.where(kept, tags, torch.full_like(tags, -1))


@torch.jit.unused
def _scan_forward(
    alpha: Tensor, scores: Tensor, kept: Tensor, matrix: Tensor, is_max: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """TorchScript keeps a loop as a loop. torch.export would unroll it, so that gets a scan."""
    from torch._higher_order_ops.scan import scan

    def step(alpha: Tensor, row: tuple[Tensor, Tensor]) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        alpha, top, remembered = _step(alpha, row[0], row[1], matrix, is_max)
        return alpha, (top, remembered)

    alpha, (tops, rows) = scan(step, alpha, (scores, kept))
    return alpha, tops, rows


@torch.jit.unused
def _scan_back(tags: Tensor, predecessors: Tensor, kept: Tensor) -> Tensor:
    from torch._higher_order_ops.scan import scan

    return scan(lambda tags, row: _step_back(tags, row[0], row[1]), tags, (predecessors, kept))[1]


def _forward(
    scores: Tensor, kept: Tensor, matrix: Tensor, is_max: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the last alpha, and what `_step` gives at each position."""
    alpha = torch.nn.functional.pad(torch.full_like(scores[0, :, 1:], -1e30), [0, 1])
    if not torch.jit.is_scripting():
        return _scan_forward(alpha, scores, kept, matrix, is_max)
    tops, rows = [], []
    for t in range(scores.size(0)):
        alpha, top, remembered = _step(alpha, scores[t], kept[t], matrix, is_max)
        tops.append(top)
        rows.append(remembered)
    return alpha, torch.stack(tops), torch.stack(rows)


def log_partition(scores: Tensor, kept: Tensor, matrix: Tensor) -> Tensor:
    alpha, tops, _ = _forward(scores, kept, matrix, False)
    return tops.sum(0) + (alpha + matrix[:, -1]).logsumexp(1)


def marginals(scores: Tensor, kept: Tensor, matrix: Tensor) -> Tensor:
    """Beta is the forward recursion of the reversed sequence, with the matrix transposed."""
    before = _forward(scores, kept, matrix, False)[2]
    after = _forward(scores.flip(0), kept.flip(0), matrix.t().contiguous(), False)[2].flip(0)
    probabilities = (before + scores + after)[:, :, :-1].softmax(2)
    return torch.where(kept.unsqueeze(2), probabilities, torch.zeros_like(probabilities))


def viterbi(scores: Tensor, kept: Tensor, matrix: Tensor) -> Tensor:
    alpha, _, predecessors = _forward(scores, kept, matrix, True)
    tags, predecessors, kept = (alpha + matrix[:, -1]).argmax(1), predecessors.flip(0), kept.flip(0)
    if not torch.jit.is_scripting():
        return _scan_back(tags, predecessors, kept).flip(0)
    path = []
    for t in range(scores.size(0)):
        tags, own = _step_back(tags, predecessors[t], kept[t])
        path.append(own)
    return torch.stack(path).flip(0)


def path_score(scores: Tensor, tags: Tensor, kept: Tensor, matrix: Tensor) -> Tensor:
    """Return each row's sum of the scores along its tags."""
    outside = torch.full_like(tags[:1], matrix.size(0) - 1)
    tags = torch.cat((outside, tags * kept, outside))
    is_step = torch.cat((kept, torch.ones_like(kept[:1])))
    places = torch.arange(1, is_step.size(0) + 1, device=kept.device).unsqueeze(1)
    latest = (places * is_step).cummax(0)[0]  # the last kept place so far, or 0
    before = tags.gather(0, torch.cat((torch.zeros_like(latest[:1]), latest[:-1])))
    steps, own = matrix[before, tags[1:]], scores.gather(2, tags[1:-1].unsqueeze(2)).squeeze(2)
    zeros = torch.zeros_like(steps)
    return torch.where(is_step, steps, zeros).sum(0) + torch.where(kept, own, zeros[1:]).sum(0)
