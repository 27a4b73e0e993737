"""Detects ("settles") how a data file is laid out, from a sample of its lines.

`settle.settle` is the way in. It takes a `Request`, which holds the flags and what the model was
trained on, and returns a `Layout`: the format, and which columns hold the label and the inputs that
features are made from. A column's name in a header is its title. When the sample could be read in
two ways, the code raises `Unsettled`, with the flag that decides.
"""
