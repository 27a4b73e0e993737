"""Dual coordinate ascent, the short cut of algorithm="lbfgs". Read `ascent` first."""
