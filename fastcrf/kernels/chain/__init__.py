"""The recursions along a chain: forward, backward and Viterbi."""
