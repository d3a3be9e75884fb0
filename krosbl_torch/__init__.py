"""Kronecker-structured sparse Bayesian learning for IRS/RIS channel estimation."""

from krosbl_torch.channel.metrics import nmse
from krosbl_torch.channel.simulation import simulate
from krosbl_torch.errors import KroSBLError, KroSBLWarning
from krosbl_torch.estimators.estimate import estimate_channel
from krosbl_torch.estimators.models import load_model
from krosbl_torch.result import ChannelEstimate, Paths
from krosbl_torch.sbl.layer import KroSBLLayer
from krosbl_torch.sbl.network import KroSBL
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.site.fit import fit_site
from krosbl_torch.site.site import Site

__all__ = [
    "ChannelEstimate",
    "KroSBL",
    "KroSBLError",
    "KroSBLLayer",
    "KroSBLWarning",
    "Paths",
    "Posterior",
    "Site",
    "estimate_channel",
    "fit_site",
    "load_model",
    "nmse",
    "simulate",
]
