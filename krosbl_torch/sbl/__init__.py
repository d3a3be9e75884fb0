"""Sparse Bayesian learning with a Kronecker prior (KroSBL), for any linear model of that form.

Nothing here is specific to radio channels. Read `problem.py` for the model, `posterior.py` for the
E-step, `rules.py` for the M-steps, `layer.py` for one iteration and `network.py` for the loop.
`damping.py` holds the learned parts, `eigen.py` the gradients, and `output.py` the result.
"""
