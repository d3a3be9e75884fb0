"""The benchmarks' import of `figures.colour_of`."""

from krosbl_torch.evaluation.figures import colour_of as colour_of
