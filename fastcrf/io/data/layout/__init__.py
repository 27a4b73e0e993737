"""Settles which columns of a data file hold the words, further inputs and the labels.

A reader takes a `Sample` of its columns, and `roles.choose_roles` returns a `Layout`. It goes by a
`Request`, which holds the flags and what the model was trained on, and then by the evidence. A
column's name in a header is its title. If the sample could be read in two ways, the layout says so
among its doubts, or else `Unsettled` is raised, with the flags that may decide.
"""
