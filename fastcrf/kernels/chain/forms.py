"""The operations on transitions that the scaled recursions need, in the symbols of `scaled`.

Transitions come in three forms: one shared matrix, a matrix per token, or a list of edges. Each
operation here picks its implementation by the form's type, when a kernel is compiled. A panel is
the run of adjacent columns, from column p on, that is held in SIMD registers.
"""

from typing import Any

from fastcrf.jit.decorators import inline_step, step_by_type
from fastcrf.kernels.chain import shared_matrix, sparse_edges, step_matrices
from fastcrf.kernels.chain.transitions import SharedMatrix, SparseEdges, StepMatrices


def by_form(shared: Any, per_step: Any, sparse: Any) -> Any:
    """Make a step that calls one of these three, by the form that is its first argument."""
    return step_by_type({SharedMatrix: shared, StepMatrices: per_step, SparseEdges: sparse})


@inline_step
def _nothing(form: object) -> None:
    pass


# Bring the form up to date after the shared potentials change, such as a matrix's transpose.
derive = by_form(shared_matrix.derive, _nothing, sparse_edges.derive)

# Make a sequence's M, and return the sum of the maxima that were subtracted before the exp.
prepare = by_form(shared_matrix.prepare, step_matrices.prepare, shared_matrix.prepare)

# Return the panel at p of alpha[t-1] @ M. Panels are asked for in order.
incoming = by_form(shared_matrix.incoming, step_matrices.incoming, sparse_edges.incoming)

# Return the panel at p of M @ carry[t+1]. Panels are asked for in order.
outgoing = by_form(shared_matrix.outgoing, step_matrices.outgoing, sparse_edges.outgoing)

# Add alpha[t-1, i] * carry[t, j] to `out` for t in first..last - 1. That is a pair marginal without
# its factor M[i, j]: the caller multiplies a shared M in once, at the end. With a matrix per token,
# the factor is included, and row t of `out` gets the whole pair marginals.
add_pairs = by_form(shared_matrix.add_pairs, step_matrices.add_pairs, sparse_edges.add_pairs)
