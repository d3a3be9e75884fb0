"""Paths off the grid. This package works on one channel at a time, in double precision.

A direction is held as its phase steps between neighbouring elements, in radians.
"""
