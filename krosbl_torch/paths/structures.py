"""Rivals to the two links, and the choice among them by evidence."""

import torch
from torch import Tensor

from krosbl_torch.paths import fits, forecast, pursuit, stacks
from krosbl_torch.paths.diffuse import Diffuse, diffuse
from krosbl_torch.paths.fits import Fit
from krosbl_torch.paths.links import Links
from krosbl_torch.paths.measurement import energy
from krosbl_torch.paths.posterior import level_of
from krosbl_torch.paths.search import strongest
from krosbl_torch.paths.sounding import Sounding
from krosbl_torch.paths.tied import fit_tied, rank_one

_CLEAR = 1.3  # times the power of noise's best path: noise all but never reaches this
_FREE_PATHS = 16  # as a rival to two links, which serve better where there are more
_PATIENCE = 3  # one new path often pays only once the next has freed its neighbours
_STRONG = 1000.0  # the pilots' signal energy over the noise variance
_SCATTER = 1.25  # by which an estimate of the noise may fall short
_PROVEN = 0.35  # of the linear estimate's forecast, below which checked paths keep their place
_SOFT = 2.0  # log evidence that the layers spend on each path that they only half believe in


def or_else(
    sounding: Sounding, fit: Fit, where: Tensor, rival: forecast.Refit, lead: Tensor | float
) -> tuple[Fit, Tensor]:
    """Try a rival `where` (...) says. Take it where it leads by so much evidence, and say where."""
    rows = where.flatten().nonzero().flatten()
    if not len(rows):
        return fit, where
    some, old, needed = stacks.take((sounding, fit, fit.evidence(sounding) + lead), rows)
    new = rival(rows, some)
    wins = new.evidence(some) > needed
    return stacks.put(fit, rows, stacks.choose(wins, new, old)), stacks.put(where, rows, wins)


def or_tied(sounding: Sounding, fit: Fit, noise_var: Tensor, lead: Tensor) -> tuple[Fit, Tensor]:
    """Try the tied structure where a rank-one fit, with no paths, leaves nothing that matters."""
    if sounding.band:
        return fit, torch.zeros_like(lead, dtype=torch.bool)
    beyond = rank_one(sounding)[1]
    spare = sounding.samples - sum(sounding.y.shape[-3:]) + 2
    level = level_of(sounding.misfit(beyond), spare, sounding.noise_var)
    # In a weak channel everything looks like rank one, and no structure can be told.
    strong = sounding.misfit(sounding.y) - sounding.samples * level > _STRONG * level
    where = (spare < 1) | (strong & ~_holds_a_path(sounding, beyond, level))
    return or_else(sounding, fit, where, lambda rows, some: fit_tied(some, noise_var[rows]), lead)


def or_free(sounding: Sounding, fit: Fit, noise_var: Tensor, lost: Tensor, lead: Tensor) -> Fit:
    """Try free paths where the fit is `lost` (...), or has left one."""

    def few(_: Tensor, some: Sounding) -> Fit:
        return free_paths(some, _FREE_PATHS)

    spare = sounding.samples - fit.parameters
    left = forecast.excess(sounding.misfit(fit.residual), spare, noise_var) > 0
    if left.any():
        left = left & _holds_a_path(sounding, fit.residual, fit.level(sounding))
    fit, found = or_else(sounding, fit, lost | left, few, lead)
    if not found.any():
        return fit
    return stacks.choose(found, forecast.checked(sounding, fit, noise_var, few, ~found), fit)


def free_paths(sounding: Sounding, most: int = pursuit.MOST_PATHS) -> Fit:
    whole = sounding.whole()
    return fits.of_paths(sounding, pursuit.best(whole, pursuit.pursue(whole, 1, _PATIENCE, most)))


def slack(links: Links) -> Tensor:
    """Return the evidence (...) that two links give up for the paths that they half believe in.

    Those lower the error on average, so a rival must lead by more than that.
    """
    kept = torch.cat([link.paths.gamma / (1 + link.paths.gamma) for link in links[:2]], -1)
    return _SOFT * (4 * kept * (1 - kept)).sum(-1)


def with_diffuse(sounding: Sounding, fit: Fit, noise_var: Tensor) -> Fit:
    """Add a diffuse remainder to the paths, or put it in their place, where that earns evidence."""
    bounds = sounding.noise_var, _SCATTER * noise_var
    axes, band = (sounding.irs, *sounding.ends), sounding.y.shape[3]
    rest, alone = (diffuse(y, axes, sounding.samples, *bounds) for y in (fit.residual, sounding.y))
    own = fit.evidence(sounding) + pursuit.VARIANCE_PRICE
    added, replaced = rest.evidence - fit.complexity > own, alone.evidence > own
    replaced = replaced & (alone.evidence > rest.evidence - fit.complexity)
    if not (added | replaced).any():
        return fit

    def with_paths(paths: Fit, part: Diffuse) -> Fit:
        return paths._replace(
            channel=paths.channel + band**0.5 * part.channel(axes).movedim(-3, -1),
            residual=part.residual,
            parameters=paths.parameters + part.parameters,
            error=paths.error + part.error,
        )

    linear, both = with_paths(stacks.each(torch.zeros_like, fit), alone), with_paths(fit, rest)
    # Under the linear model, an estimate errs by the linear one's error plus its distance from it.
    apart = energy(both.channel - linear.channel, 3).mean(-1, keepdim=True)
    both = both._replace(error=both.error.minimum(linear.error + apart))
    # Many paths can cost more evidence than they earn, and yet predict held-out settings well.
    proven = forecast.predicted_nmse(fit) < _PROVEN * forecast.predicted_nmse(linear)
    proven = proven & ~forecast.has_few_pilots(sounding, fit, forecast.AMPLE)
    replaced, added = replaced & ~proven, added & ~(replaced & proven)
    return stacks.choose(replaced, linear, stacks.choose(added, both, fit))


def _holds_a_path(sounding: Sounding, residual: Tensor, level: Tensor) -> Tensor:
    whole = sounding.whole()
    explained = strongest(whole, residual.flatten(-2), 1)[1].squeeze(-1)
    return explained > _CLEAR * whole.coordinates.noise_peak * level
