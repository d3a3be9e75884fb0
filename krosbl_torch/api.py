"""The public names. Each can be imported from `krosbl_torch` itself."""

from krosbl_torch.core.errors import KroSBLError, KroSBLWarning
from krosbl_torch.estimation.call import estimate_channel
from krosbl_torch.estimation.sites.fit import fit_site
from krosbl_torch.estimation.tracking.tracker import Tracker
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.registry import load_model, save_model
from krosbl_torch.models.site import Site
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.metrics import nmse
from krosbl_torch.result import ChannelEstimate, Paths
from krosbl_torch.sbl.layer import KroSBLLayer
from krosbl_torch.sbl.network import KroSBL
from krosbl_torch.sbl.posterior import Posterior
from krosbl_torch.simulation.scenario import simulate

__all__ = [
    "ChannelEstimate",
    "KroSBL",
    "KroSBLError",
    "KroSBLLayer",
    "KroSBLWarning",
    "PathNetwork",
    "Paths",
    "Posterior",
    "Site",
    "SpectrumNetwork",
    "Tracker",
    "estimate_channel",
    "fit_site",
    "load_model",
    "nmse",
    "save_model",
    "simulate",
]
