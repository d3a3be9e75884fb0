"""What the judge sees of a fit: logarithms of ratios, of about unit size, and no scale."""

import torch
from torch import Tensor

from krosbl_torch.core import kron
from krosbl_torch.models.paths import fits
from krosbl_torch.models.paths.fits import PathFit
from krosbl_torch.models.paths.links import PathState
from krosbl_torch.models.paths.view import PathView
from krosbl_torch.models.spectra.layer import FEATURES
from krosbl_torch.result import ChannelEstimate

OF_PATHS, OF_PAIR = 20, FEATURES + 6


def of_paths(view: PathView, links: PathState, fit: PathFit, is_final: Tensor) -> Tensor:
    """Describe a fit of paths, which `is_final` (...) or only a first pass: (n, OF_PATHS)."""
    users, _, band, K_I, K_P, R = view.y.shape[1:]
    L, residual_var = view.irs.sensing.shape[-1], fit.residual_var(view)
    own, doubted = map(fits.predicted_nmse, (fit, fits.with_model_error(view, fit)))
    carrying = fits.signal_pilots(view, fit)
    along, beyond = fits.variances_by_beam(view, fit)
    ratios = [
        (100 * own).sqrt(),
        (100 * doubted).sqrt(),
        kron.divide(doubted, own),
        (2 * fits.load(view, fit)).square(),
        20 * fit.parameters / view.samples,
        kron.divide(residual_var, view.noise_bound).square(),
        (30 * residual_var * view.samples).sqrt(),
        kron.divide(along, beyond),
        kron.divide(along, residual_var),
        carrying / K_I,
        carrying / view.whole().coordinates.noise_peak / 4,
        *(link.paths.present.sum(-1).to(residual_var).square() / 16 for link in links[:2]),
        (2 * is_final.to(residual_var)).exp(),
        *map(residual_var.new_tensor, (K_I / 16, 4 * K_I / L, K_P / 2, R / 4, users, band)),
    ]
    return _described(ratios).flatten(0, -2)


def of_pair(paths: ChannelEstimate, spectra: ChannelEstimate, of_spectra: Tensor) -> Tensor:
    """Describe how two estimates differ, beside the spectra's own signs (n, FEATURES)."""
    first, second = _together(paths, spectra)
    distance, mine, theirs = apart(paths, spectra), paths.predicted_nmse, spectra.predicted_nmse
    ratios = [
        (100 * distance).sqrt(),
        (100 * theirs).sqrt(),
        kron.divide(distance, mine),
        kron.divide(distance, theirs),
        kron.divide(kron.energy(first), kron.energy(second)) ** 4,
        kron.divide(paths.noise_var.double(), spectra.noise_var.double()).square(),
    ]
    return torch.cat([_described(ratios).to(of_spectra), of_spectra], 1)


def apart(paths: ChannelEstimate, spectra: ChannelEstimate) -> Tensor:
    """Return the squared distance (n,) between two estimates, over the sum of their energies."""
    return kron.energy(torch.sub(*_together(paths, spectra)))


def _together(*estimates: ChannelEstimate) -> tuple[Tensor, ...]:
    both = kron.unit(kron.widen(torch.stack([e.cascaded for e in estimates], 1)).flatten(1))
    return both.view(len(both), 2, -1).unbind(1)


def _described(ratios: list[Tensor]) -> Tensor:
    return (torch.stack(torch.broadcast_tensors(*ratios), -1).log() / 2).clamp(-4, 4)
