"""Users' data files: finding out their layout, and reading them."""
