"""Estimation with an imperfect radio: lost settings, drifting gains, and readings without phase.

A radio drifts if it multiplies all that it receives under each setting of the surface by an unknown
complex gain. `search.py` finds these gains without knowing the channel, `gains.py` updates them
given a fit of the channel, and `correction.py` removes them from Y and reports them.
"""
