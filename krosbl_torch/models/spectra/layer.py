"""One iteration of sparse Bayesian learning on the links' spectra, classical or learned."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear, silu

from krosbl_torch.core.devices import constant, placed
from krosbl_torch.core.errors import name_of, require
from krosbl_torch.core.precision import full_precision
from krosbl_torch.models.perceptron import Perceptron, log_features, weights
from krosbl_torch.models.shift import shift_search, shift_step
from krosbl_torch.models.spectra import links as two_links
from krosbl_torch.models.spectra.links import SpectrumLink, SpectrumState
from krosbl_torch.models.spectra.posterior import SpectrumPosterior, blur
from krosbl_torch.models.spectra.view import SpectrumView
from krosbl_torch.physics.settings import USER

_LEAK = 0.1  # the share of the other link's error that counts as noise
_BLUR = 0.02  # the share of γ that the M-step gives to each neighbour, since rays lie off the grid
WIDTH = 20
MEMORY = 4  # channels that one layer leaves for the next; the first two set its noise
_LOCAL, _OVERALL, _OUTPUTS = 6, 8, 4
FEATURES = 14  # that describe a fit to the forecaster


class Statistics(NamedTuple):
    """What an M-step is given: positive tensors (..., J, N1, N2), with a value for each of a link's
    J spectra and each direction. The marginal likelihood rises with γ where q exceeds s."""

    gamma: Tensor
    q: Tensor  # the power that the whitened pilots show in this direction
    s: Tensor  # what γ expects of q


Rule = Callable[[Statistics], Tensor]


def fixed_point(state: Statistics) -> Tensor:
    """Take the classical M-step, γ·q/s, in which each direction counts its neighbours a little."""
    used = state.gamma * state.s
    return blur(used * (state.q / state.s) * state.gamma, _BLUR) / blur(used, _BLUR)


class SpectrumLayer(nn.Module):
    """For the user's link and then the station's: an E-step and an M-step.

    Args:
        ranks: for each link, how many of the other link's eigenbeams each of its groups uses.
        controllers: one for each link, shared by all layers. They learn the damping.
        learns_noise: whether the noise to assume is learned.
        rule: the user's own M-step, in place of `fixed_point`.
        searches_shift: whether, under settings that are matrices, this layer searches all shifts
            of direction between the links. Every layer takes a step towards the nearest.
    """

    def __init__(
        self,
        ranks: Sequence[tuple[int, ...]],
        controllers: nn.ModuleList | None = None,
        learns_noise: bool = False,
        rule: Rule | None = None,
        searches_shift: bool = False,
    ) -> None:
        super().__init__()
        self.searches_shift = searches_shift
        self.ranks, self.controllers, self.rule = ranks, controllers, rule
        self.offsets = nn.Parameter(torch.zeros(2, WIDTH)) if controllers else None
        self.log_noise = nn.Parameter(torch.zeros(2, 3)) if learns_noise else None

    @full_precision
    def forward(
        self, view: SpectrumView, links: SpectrumState, fits_station: bool = True
    ) -> SpectrumState:
        """Update the links in turn, and then the residual's variance."""
        fits_station = fits_station and view.station is None
        for side in range(len(self.ranks) if fits_station else 1):
            link = self.fit_link(view, links, side)
            links = links._replace(user=link) if side == USER else links._replace(station=link)
        if len(self.ranks) == 1 and fits_station:  # too early for the residual to say much
            return links
        if links.wave is not None:
            if self.searches_shift:
                links = two_links.shifted(view, links, shift_search)
            links = two_links.shifted(view, links, shift_step)
        return links._replace(residual_var=two_links.residual_var(view, links))

    def fit_link(self, view: SpectrumView, links: SpectrumState, side: int) -> SpectrumLink:
        """Return one link's posterior, given the other link, and its next spectra."""
        noise = self.noise(view, links, side)
        found = two_links.posteriors(view, links, side, noise, self.ranks[side])
        return self.learn(view, links, side, found)

    def learn(
        self,
        view: SpectrumView,
        links: SpectrumState,
        side: int,
        found: Iterable[SpectrumPosterior],
    ) -> SpectrumLink:
        """Take the M-step from the posteriors of a link's groups."""
        link = links.link(side)
        means, variances, qs, ss, explained, courses = zip(*found, strict=True)
        q, s = (torch.stack(each, 3).mean(2, keepdim=True) for each in (qs, ss))
        most = s.amax((-1, -2), keepdim=True) + 1e-12
        s = s + 1e-6 * most
        ratio = q / s + 1e-4
        used = link.gamma * s  # each direction's share of a degree of freedom
        sizes = [mean.shape[3] for mean in means]
        pilots = torch.zeros_like(links.residual_var) + view.samples
        pilots = pilots if side == USER else pilots.sum(1, keepdim=True)
        load = (used.sum((-1, -2)) * constant(sizes, used)).sum(-1) / pilots

        gamma, memory = self.propose(Statistics(link.gamma, ratio * s, s)), None
        if self.controllers is not None and self.offsets is not None:
            local = _directions(link.gamma, gamma, ratio, s, most)
            overall = _groups(view, links, side, used, most)
            memory = link.memory
            memory = torch.zeros_like(local[..., :MEMORY, :, :]) if memory is None else memory
            learned = self.controllers[side](
                local, overall, memory, placed(self.offsets, local)[side]
            )
            gamma = _adjusted(link.gamma, gamma, *learned.unbind(-3)[:-MEMORY])
            memory = learned[..., -MEMORY:, :, :].tanh()
        # A floor on γ lets a direction that was switched off return.
        eps = torch.finfo(gamma.dtype).eps
        gamma = gamma + 2 * eps * gamma.amax((-1, -2), keepdim=True) + 1e-5 / most
        variance = torch.stack([variances[j] for j, n in enumerate(sizes) for _ in range(n)], 3)
        course = link.course and link.course.updated(*zip(*courses, strict=True))
        kept = (link.gamma, explained) if view.keeps else None
        return SpectrumLink(torch.cat(means, 3), variance, gamma, load, memory, course, kept)

    def propose(self, state: Statistics) -> Tensor:
        """Return the next γ before any damping. A user's rule is checked, and kept above zero."""
        if self.rule is None:
            return fixed_point(state)
        gamma, who, shape = self.rule(state), f"the rule {name_of(self.rule)}", state.gamma.shape
        require(
            isinstance(gamma, Tensor) and gamma.shape == shape and not gamma.is_complex(),
            f"{who} must return a real tensor like its state's gamma, {tuple(shape)}",
        )
        require((gamma.isfinite() & (gamma >= 0)).all(), f"{who} gave a negative γ, NaN or inf")
        return gamma.to(state.gamma) + torch.finfo(state.gamma.dtype).eps ** 2 * state.gamma

    def noise(self, view: SpectrumView, links: SpectrumState, side: int) -> Tensor:
        """Return each group's noise variance (..., J, E') in the other link's eigenbeams.

        It has three parts: the receiver's noise, what the links have not yet explained, and the
        other link's error times this link. Without the last the links fit each other's errors.
        """
        link, floor = links.link(side), two_links.noise_var(view, links)
        logs = (
            floor.new_zeros(3)
            if self.log_noise is None
            else 3 * placed(self.log_noise, floor)[side]
        )
        if link.memory is not None and self.log_noise is not None:
            chosen = 3 * link.memory[..., :2, :, :].mean((-1, -2))
            logs = logs + torch.cat([chosen[..., :1], chosen], -1)
        of_floor, of_rest, of_error = logs.exp().unsqueeze(-1).unbind(-2)
        rest = (links.residual_var - floor).clamp_min(0)[..., None, None]
        error = link.gamma.sum((-1, -2)).unsqueeze(-1) * links.link(1 - side).variance.unsqueeze(-2)
        return of_floor * floor[..., None, None] + of_rest * rest + _LEAK * of_error * error

    def extra_repr(self) -> str:
        return f"ranks={self.ranks}"


def _adjusted(
    old: Tensor, proposal: Tensor, damping: Tensor, shift: Tensor, near: Tensor, wide: Tensor
) -> Tensor:
    """Take the learned M-step, γ·(proposal/γ)^damping·e^shift. All tensors are (..., J, N1, N2).

    `near` then mixes in each direction's neighbours, and `wide` the other groups' spectra.
    """
    new = old * ((proposal / old).log() * damping_of(damping) + 3 * (shift / 3).tanh()).exp()
    spread, power = blur(new, 0.25), new.sum((-1, -2), keepdim=True)
    common = spread.sum(-3, keepdim=True) * (power / power.sum(-3, keepdim=True))
    return new + (2 * near - 6).sigmoid() * spread + (2 * wide - 6).sigmoid() * common


def damping_of(learned: Tensor) -> Tensor:
    """Return the exponent, from 0 to 2, of the step from γ to its proposal. The classical is 1."""
    return 2 * learned.sigmoid()


def _directions(gamma: Tensor, proposal: Tensor, ratio: Tensor, s: Tensor, most: Tensor) -> Tensor:
    """Return each direction's features, as logarithms of about unit size: (..., J, C, N1, N2)."""
    share = gamma / gamma.mean((-1, -2), keepdim=True)
    ratios = [gamma * s * 50, ratio, proposal / gamma, s / most, share, gamma * most]
    scales = constant((4, 1, 1, 3, 4, 4), gamma).view(-1, 1, 1)
    return (torch.stack(ratios, -3).log() / scales).clamp(-4, 4)


def _groups(
    view: SpectrumView, links: SpectrumState, side: int, used: Tensor, most: Tensor
) -> Tensor:
    """Return the features of each group of eigenbeams likewise: (..., J, C')."""
    link, (users, band, *_, K_I) = links.link(side), view.y.shape[1:]
    power = link.gamma.sum((-1, -2))
    freedom, excess = used.sum((-1, -2)), links.residual_var / two_links.noise_var(view, links)
    if side != USER:
        excess, K_I = excess.mean(1, keepdim=True), K_I * users
    ratios = [
        constant(two_links.groups(link.mean.shape[3]), power) * band,
        (power * most[..., 0, 0]).sqrt() / 10,
        (power / power[..., :1]).sqrt() * 3,
        freedom / K_I,
        freedom / link.mean.shape[4] * 10,
        excess.unsqueeze(-1),
        links.link(1 - side).mean.shape[3] / 4,
        math.e**2 if view.grid.shape[0] == 1 else 1,
    ]
    return log_features(ratios)


class SpectrumController(nn.Module):
    """A small circular convolution over a link's spectra, which all layers share.

    It sees logarithms of ratios: no size and no scale, so weights from a small surface serve a
    large one. Its last layer starts at zero, where it changes nothing.
    """

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.first = weights(generator, WIDTH, _LOCAL + MEMORY, 3, 3)
        self.overall = weights(generator, WIDTH, _OVERALL)
        self.second = weights(generator, WIDTH, WIDTH, 3, 3)
        self.context = weights(generator, 4, WIDTH, WIDTH, fan=4 * WIDTH)
        self.biases = nn.Parameter(torch.zeros(2, WIDTH))
        self.last = nn.Parameter(torch.zeros(_OUTPUTS + MEMORY, WIDTH))

    def forward(self, local: Tensor, overall: Tensor, memory: Tensor, offsets: Tensor) -> Tensor:
        """Return adjustments and a new memory, (..., J, 4 + MEMORY, N1, N2).

        local (..., J, C, N1, N2) describes each direction, and overall (..., J, C') each group of
        beams. offsets (WIDTH,) are the layer's own.
        """
        first, of_overall, second, context, biases, last = (
            placed(w, local)
            for w in (self.first, self.overall, self.second, self.context, self.biases, self.last)
        )
        seen = torch.cat([local, memory], -3).flatten(0, -4).movedim(1, -1)
        bias = linear(overall.flatten(0, -2), of_overall, offsets.to(local))[:, None, None]
        hidden = silu(_convolved(seen, first, 1) + bias)
        hidden = hidden + silu(_convolved(hidden, second, 2) + biases[0])
        # Each direction also sees the same one in the other groups, and its row and its column.
        hidden = hidden.unflatten(0, (-1, local.shape[-4]))
        contexts = hidden, *(hidden.mean(dim, keepdim=True) for dim in (1, 2, 3))
        hidden = hidden + silu(sum(map(linear, contexts, context), biases[1]))
        return linear(hidden, last).movedim(-1, -3).view(*local.shape[:-3], -1, *local.shape[-2:])


class Forecaster(Perceptron):
    """Corrects the logit (...) of the posterior's own NMSE, from features (..., FEATURES)."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__(generator, FEATURES)


def _convolved(images: Tensor, kernel: Tensor, reach: int) -> Tensor:
    """Convolve images (m, N1, N2, C) around the grid, with the neighbours at this distance."""
    if images.shape[1] == 1:  # a line is its own neighbour
        kernel = kernel.sum(2, keepdim=True)
    else:
        images = torch.cat([images[:, -reach:], images, images[:, :reach]], 1)
    images = torch.cat([images[:, :, -reach:], images, images[:, :, :reach]], 2)
    return conv2d(images.movedim(-1, 1), kernel, dilation=reach).movedim(1, -1)
