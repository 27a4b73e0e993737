"""From weights and X to lattices, and from lattices to answers."""
