"""Training's kernels: potentials, expected counts and updates.

Start with `potentials`, which says how tokens and weights are stored, and `gradient`, which takes
one sequence at a time. A residual is a marginal probability less its gold value, 1 or 0.
"""
