"""Sparse Bayesian learning with a Kronecker prior: the solver, with no radio."""
