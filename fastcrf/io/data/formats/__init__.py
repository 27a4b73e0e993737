"""A module for each format of data files. `table.py` lists them."""
