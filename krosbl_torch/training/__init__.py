"""Training unfolded networks with Lightning."""

from krosbl_torch.training.data import ChannelDataModule
from krosbl_torch.training.module import UnfoldingModule

__all__ = ["ChannelDataModule", "UnfoldingModule"]
