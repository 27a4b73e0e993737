"""Training's kernels: potentials, expected counts and updates."""
