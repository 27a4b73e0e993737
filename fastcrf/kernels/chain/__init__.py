"""The recursions along a chain: forward, backward and Viterbi.

Start with `transitions`, which says how scores are stored in cells, and `scaled`, which defines the
symbols E, M, m, prior and carry. `logspace` is the exact fallback, and `lockstep` runs the scaled
recursion on 16 sequences at once.
"""
