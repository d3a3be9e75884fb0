"""Paths off the grid: sparse Bayesian learning with a γ for each path, and directions that move.

Every tensor here starts with four axes, written "...": n groups of users who share a base station,
their U users, H competing hypotheses and F subcarriers. An axis has size 1 if its value is shared.
So a list of paths with U = 1 and F = 1 is fitted to all of a group's users and subcarriers at once.
"""

GROUPS, USERS, HYPOTHESES, BAND = range(4)
