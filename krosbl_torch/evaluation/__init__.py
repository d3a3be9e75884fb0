"""Comparisons of methods on the same channels and noise, and their reports."""

from krosbl_torch.evaluation.comparison import compare
from krosbl_torch.evaluation.results import Result

__all__ = ["Result", "compare"]
