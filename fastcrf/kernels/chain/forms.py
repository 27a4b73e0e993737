"""What the scaled recursions ask of the transitions. A kernel compiles only its own form."""

from typing import Any

from fastcrf.jit.decorators import inline_step, step_by_type
from fastcrf.kernels.chain import shared_matrix, sparse_edges, step_matrices
from fastcrf.kernels.chain.transitions import SharedMatrix, SparseEdges, StepMatrices


def by_form(shared: Any, per_step: Any, sparse: Any) -> Any:
    return step_by_type({SharedMatrix: shared, StepMatrices: per_step, SparseEdges: sparse})


@inline_step
def _nothing(form: object) -> None:
    pass


# Bring the form up to date with the shared potentials.
derive = by_form(shared_matrix.derive, _nothing, _nothing)

# Make a sequence's M, and return the sum of the maxima taken out of it.
prepare = by_form(shared_matrix.prepare, step_matrices.prepare, shared_matrix.prepare)

# Return the panel at p of alpha[t-1] @ M. Panels are asked for in order.
incoming = by_form(shared_matrix.incoming, step_matrices.incoming, sparse_edges.incoming)

# Return the panel at p of M @ carry[t+1]. Panels are asked for in order.
outgoing = by_form(shared_matrix.outgoing, step_matrices.outgoing, sparse_edges.outgoing)

# Add up the steps into tokens first..last - 1. A shared M is left out of the sum, for the caller to
# multiply in once. With a matrix per token, row t of `out` gets the whole pair marginals.
add_pairs = by_form(shared_matrix.add_pairs, step_matrices.add_pairs, sparse_edges.add_pairs)
