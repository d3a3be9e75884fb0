"""One iteration of sparse Bayesian learning on the two links, classical or learned.

For the user's link and then the station's, a layer

1. sets the noise variance to assume (`SpectrumLayer.noise`),
2. computes the link's posterior given the other link (the E-step, in `links.py`), and
3. updates the link's spectra γ (the M-step, `SpectrumLayer.learn`).

A trained layer scales the noise variance, and lets a `SpectrumController` damp the M-step. The
controller is recurrent: it also writes a *memory* of a few values for each direction, which the
next layer reads.

`view.y` is (..., user's beams, station's beams, settings), and a link's `mean` is (..., its beams,
L). The side of the other link is 1 − side.
"""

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

# The values of the constants in this file, and the scales of the features, are empirical.
_OTHER_ERROR_SHARE = 0.1  # This fraction of the other link's error is counted as noise.
_BLUR = 0.02  # The M-step gives each neighbouring direction this weight, as rays lie off the grid.
_MIN_RELATIVE_S = 1e-6  # This fraction of the largest s is added to each s, so that q/s is finite.
_MIN_RATIO = 1e-4  # This is added to q/s, so that its logarithm is finite.
_MIN_GAMMA_SNR = 1e-5  # γ times the largest s is at least this, so that a small γ can grow again.
_LOG_NOISE_SCALE = 3  # A learned value x scales a term of the noise variance by exp(this·x).
_MAX_LOG_GAIN = 3  # The controller multiplies γ by a gain between e⁻³ and e³.
WIDTH = 20  # The controller has this many hidden channels.
MEMORY = 4  # The memory has this many channels. The first two also adjust the next layer's noise.
_DIRECTION_FEATURES = 6  # `_direction_features` returns this many.
_GROUP_FEATURES = 8  # `_group_features` returns this many.
_ADJUSTMENTS = 4  # The controller has this many outputs for `_learned_step`.
FEATURES = 14  # The forecaster has this many inputs, which `network.py` computes.


class Statistics(NamedTuple):
    """The input of an M-step: positive tensors (..., J, N1, N2), with a value for each of a link's
    J spectra and each direction. The marginal likelihood rises with γ where q exceeds s.

    The M-step's argument `state` is of this class, and is not the state of the two links.
    """

    gamma: Tensor  # the current prior variance
    q: Tensor  # |aᴴ·Sᴴ·Σ⁻¹·y|², averaged over the group's beams and the subcarriers
    s: Tensor  # aᴴ·Sᴴ·Σ⁻¹·S·a, which is the expectation of q under the current γ


Rule = Callable[[Statistics], Tensor]


def fixed_point(state: Statistics) -> Tensor:
    """Return the classical update γ·q/s, averaged with that of the neighbouring directions.

    In the average, each direction is weighted by `blur`'s filter times its degrees of freedom γ·s.
    """
    dof = state.gamma * state.s
    weighted = dof * (state.q / state.s) * state.gamma
    return blur(weighted, _BLUR) / blur(dof, _BLUR)


class SpectrumLayer(nn.Module):
    """An E-step and an M-step for the user's link, and then for the station's.

    Args:
        ranks: a tuple for the user's link, and one for the station's unless this layer leaves that
            link unchanged. Entry j says in how many of the other link's strongest eigenbeams the
            measurements are used to fit group j.
        controllers: a `SpectrumController` for each link, shared by all layers. Without them the
            M-step is not damped.
        learns_noise: whether the three terms of `noise` have learned factors.
        rule: the caller's own M-step, in place of `fixed_point`.
        searches_shift: whether this layer searches a grid for the *shift*: the direction δ which,
            added to the station's directions and subtracted from the user's, fits y best. Only
            non-diagonal settings reveal δ. Under those, with an unknown H_bs, each layer but the
            first also takes a Gauss-Newton step on δ.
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
        self.ranks = ranks
        self.controllers = controllers
        self.rule = rule
        # Both parameters have a row for each link. `offsets` is this layer's bias in the shared
        # controller, and `log_noise` sets the factors of the three terms in `noise`.
        self.offsets = nn.Parameter(torch.zeros(2, WIDTH)) if controllers else None
        self.log_noise = nn.Parameter(torch.zeros(2, 3)) if learns_noise else None

    @full_precision
    def forward(
        self, view: SpectrumView, links: SpectrumState, fits_station: bool = True
    ) -> SpectrumState:
        """Update the links in turn, and then the residual's variance.

        The station's link stays unchanged if it is known, or if `fits_station` is False. Otherwise
        the first layer updates only the user's link.
        """
        fits_station = fits_station and view.known_station is None
        for side in range(len(self.ranks) if fits_station else 1):
            link = self.fit_link(view, links, side)
            links = links._replace(user=link) if side == USER else links._replace(station=link)
        if len(self.ranks) == 1 and fits_station:
            # This is the first layer, the only one without ranks for the station's link. That link
            # is still the initial guess, so the residual is not yet informative.
            return links
        # `wave` exists only under non-diagonal settings and an unknown H_bs. It is a phase ramp
        # over the elements. The true links are the stored H_bs times it, and H_ms divided by it.
        if links.wave is not None:
            # `shifted` estimates δ with the given function, and adds it to the ramp's direction.
            if self.searches_shift:
                links = two_links.shifted(view, links, shift_search)
            links = two_links.shifted(view, links, shift_step)
        return links._replace(residual_var=two_links.residual_var(view, links))

    def fit_link(self, view: SpectrumView, links: SpectrumState, side: int) -> SpectrumLink:
        """Return one link's posterior, given the other link, and its next spectra."""
        noise = self.noise(view, links, side)
        posteriors = two_links.posteriors(view, links, side, noise, self.ranks[side])
        return self.learn(view, links, side, posteriors)

    def learn(
        self,
        view: SpectrumView,
        links: SpectrumState,
        side: int,
        posteriors: Iterable[SpectrumPosterior],
    ) -> SpectrumLink:
        """Take the M-step, and return the updated link. `posteriors` has one for each group."""
        link = links.link(side)
        # Each of these has one entry for each group. A variance (...) is that of one entry of h,
        # and a covariance factor W gives the whole posterior covariance C − Wᴴ·W.
        # `doppler_statistics` are the inputs of a moving user's Doppler M-step.
        means, variances, group_q, group_s, covariance_factors, doppler_statistics = zip(
            *posteriors, strict=True
        )
        group_sizes = [mean.shape[3] for mean in means]

        # The subcarriers share γ, so q and s are averaged over them.
        q = torch.stack(group_q, 3).mean(2, keepdim=True)
        s = torch.stack(group_s, 3).mean(2, keepdim=True)
        max_s = s.amax((-1, -2), keepdim=True) + 1e-12
        s = s + _MIN_RELATIVE_S * max_s
        ratio = q / s + _MIN_RATIO

        # The fit spends γ·s degrees of freedom on a direction in each beam. `view.samples` counts
        # one user's scalar measurements on one subcarrier, and the station's link is fitted to
        # those of all its users. `load` is the link's degrees of freedom per measurement.
        dof = link.gamma * s
        samples = torch.zeros_like(links.residual_var) + view.samples
        if side != USER:
            samples = samples.sum(1, keepdim=True)
        load = (dof.sum((-1, -2)) * constant(group_sizes, dof)).sum(-1) / samples

        gamma = self.propose(Statistics(link.gamma, ratio * s, s))
        memory = None
        if self.controllers is not None and self.offsets is not None:
            of_directions = _direction_features(link.gamma, gamma, ratio, s, max_s)
            of_groups = _group_features(view, links, side, dof, max_s)
            memory = link.memory
            if memory is None:
                memory = torch.zeros_like(of_directions[..., :MEMORY, :, :])
            offsets = placed(self.offsets, of_directions)[side]
            # The controller's channels are the 4 inputs of `_learned_step`, then the new memory.
            learned = self.controllers[side](of_directions, of_groups, memory, offsets)
            gamma = _learned_step(link.gamma, gamma, *learned.unbind(-3)[:-MEMORY])
            memory = learned[..., -MEMORY:, :, :].tanh()
        # The update multiplies γ, so without a floor a γ of zero could never grow again.
        eps = torch.finfo(gamma.dtype).eps
        gamma = gamma + 2 * eps * gamma.amax((-1, -2), keepdim=True) + _MIN_GAMMA_SNR / max_s

        beam_variances = [variances[j] for j, size in enumerate(group_sizes) for _ in range(size)]
        course = link.course  # a moving user's Doppler spectra and components, and else None
        if course is not None:  # Take the M-step for the Doppler spectra.
            course = course.updated(*zip(*doppler_statistics, strict=True))
        return SpectrumLink(
            mean=torch.cat(means, 3),
            variance=torch.stack(beam_variances, 3),
            gamma=gamma,
            load=load,
            memory=memory,
            course=course,
            # Tracking needs the posterior covariance, which these factors and the E-step's γ give.
            explained=(link.gamma, covariance_factors) if view.keeps_covariance else None,
        )

    def propose(self, state: Statistics) -> Tensor:
        """Return the next γ before any damping.

        The result of the caller's own rule is checked, and raised slightly so that it is positive.
        """
        if self.rule is None:
            return fixed_point(state)
        gamma = self.rule(state)
        rule_name = f"the rule {name_of(self.rule)}"
        shape = state.gamma.shape
        require(
            isinstance(gamma, Tensor) and gamma.shape == shape and not gamma.is_complex(),
            f"{rule_name} must return a real tensor like its state's gamma, {tuple(shape)}",
        )
        require(
            (gamma.isfinite() & (gamma >= 0)).all(), f"{rule_name} gave a negative γ, NaN or inf"
        )
        return gamma.to(state.gamma) + torch.finfo(state.gamma.dtype).eps ** 2 * state.gamma

    def noise(self, view: SpectrumView, links: SpectrumState, side: int) -> Tensor:
        """Return the noise variance (..., J, E′) that the E-step of one link assumes, for each of
        its groups and each of the other link's eigenbeams.

        It is the sum of three terms, each with a learned factor that is 1 in a classical layer:

        - the receiver's noise variance;
        - the excess of the residual's variance over that noise;
        - `_OTHER_ERROR_SHARE` times the group's power Σγ times the other link's posterior variance.
          Without this term, each link would be fitted to the errors of the other.
        """
        link = links.link(side)
        receiver_var = two_links.noise_var(view, links)  # (...): as given, or else as estimated
        if self.log_noise is None:
            log_factors = receiver_var.new_zeros(3)
        else:
            log_factors = _LOG_NOISE_SCALE * placed(self.log_noise, receiver_var)[side]
        if link.memory is not None and self.log_noise is not None:
            # Averaged over the directions, the memory's first channel adjusts the first two terms,
            # and its second channel the third.
            from_memory = _LOG_NOISE_SCALE * link.memory[..., :2, :, :].mean((-1, -2))
            log_factors = log_factors + torch.cat([from_memory[..., :1], from_memory], -1)
        # Each factor is (..., J, 1) if the memory adjusts it, and else (1,).
        receiver_factor, excess_factor, error_factor = log_factors.exp().unsqueeze(-1).unbind(-2)
        excess = (links.residual_var - receiver_var).clamp_min(0)[..., None, None]
        power = link.gamma.sum((-1, -2)).unsqueeze(-1)
        error = power * links.link(1 - side).variance.unsqueeze(-2)
        return (
            receiver_factor * receiver_var[..., None, None]
            + excess_factor * excess
            + _OTHER_ERROR_SHARE * error_factor * error
        )

    def extra_repr(self) -> str:
        return f"ranks={self.ranks}"


def _learned_step(
    old: Tensor, proposal: Tensor, damping: Tensor, gain: Tensor, smoothing: Tensor, sharing: Tensor
) -> Tensor:
    """Return the next γ of a trained layer. All tensors are (..., J, N1, N2).

    `old` is the present γ, and `proposal` the undamped M-step's result. The last four arguments are
    the controller's raw outputs. `damping` sets the exponent d and `gain` the logarithm g in the
    step old·(proposal/old)^d·e^g. Two terms are then added. `smoothing` sets the weight of a
    smoothed copy of the spectrum. `sharing` sets the weight of the smoothed sum of all J spectra,
    scaled to this group's power. At zero outputs both weights are sigmoid(−6) ≈ 0.002, so an
    untrained layer is close to the classical one.
    """
    log_step = (proposal / old).log() * damping_of(damping)
    log_gain = _MAX_LOG_GAIN * (gain / _MAX_LOG_GAIN).tanh()
    new = old * (log_step + log_gain).exp()
    smoothed = blur(new, 0.25)  # the filter [1/4, 1/2, 1/4]
    power = new.sum((-1, -2), keepdim=True)
    common = smoothed.sum(-3, keepdim=True) * (power / power.sum(-3, keepdim=True))
    return new + (2 * smoothing - 6).sigmoid() * smoothed + (2 * sharing - 6).sigmoid() * common


def damping_of(learned: Tensor) -> Tensor:
    """Map the controller's raw output to the exponent d, from 0 to 2, in γ·(proposal/γ)^d.

    An output of zero gives d = 1, which is the classical step.
    """
    return 2 * learned.sigmoid()


def _direction_features(
    gamma: Tensor, proposal: Tensor, ratio: Tensor, s: Tensor, max_s: Tensor
) -> Tensor:
    """Return the controller's inputs (..., J, 6, N1, N2) for each direction.

    Each is the logarithm of a ratio, scaled to about unit size. `ratio` is q/s, and `max_s` is the
    largest s in each spectrum.
    """
    ratios = [
        gamma * s * 50,  # the direction's degrees of freedom
        ratio,
        proposal / gamma,  # the undamped step
        s / max_s,  # how well the direction is observed, relative to the best one
        gamma / gamma.mean((-1, -2), keepdim=True),
        gamma * max_s,  # the direction's SNR if it were observed as well as the best one
    ]
    # Each logarithm is divided by its own scale, in the order of `ratios`.
    scales = constant((4, 1, 1, 3, 4, 4), gamma).view(-1, 1, 1)
    return (torch.stack(ratios, -3).log() / scales).clamp(-4, 4)


def _group_features(
    view: SpectrumView, links: SpectrumState, side: int, dof: Tensor, max_s: Tensor
) -> Tensor:
    """Return the controller's inputs (..., J, 8) for each group of beams, as scaled logarithms.

    `dof` (..., J, N1, N2) is γ·s, and `max_s` is the largest s in each spectrum.
    """
    link = links.link(side)
    users, subcarriers, *_, setting_count = view.y.shape[1:]
    beams, L = link.mean.shape[3:]
    power = link.gamma.sum((-1, -2))
    beam_dof = dof.sum((-1, -2))
    residual_over_noise = links.residual_var / two_links.noise_var(view, links)
    if side != USER:
        residual_over_noise = residual_over_noise.mean(1, keepdim=True)
        # The station's link is measured under all its users' settings.
        setting_count = setting_count * users
    ratios: list[Tensor | float] = [
        # This is the number of vectors h that share γ: the group's beams times the subcarriers.
        constant(two_links.groups(beams), power) * subcarriers,
        (power * max_s[..., 0, 0]).sqrt() / 10,  # the root of the group's SNR
        (power / power[..., :1]).sqrt() * 3,  # the amplitude relative to the strongest beam
        beam_dof / setting_count,  # one beam's degrees of freedom for each setting
        beam_dof / L * 10,  # one beam's degrees of freedom for each element
        residual_over_noise.unsqueeze(-1),
        links.link(1 - side).mean.shape[3] / 4,  # the other link's number of beams
        # `log_features` returns log(ratio)/2, which turns this into a flag for a linear surface.
        math.e**2 if view.grid.shape[0] == 1 else 1,
    ]
    return log_features(ratios)


class SpectrumController(nn.Module):
    """A small convolutional network that adjusts the M-step in each direction of a link's spectra.

    All layers share it. Its inputs are logarithms of ratios, and its weights do not depend on the
    size of the grid, so weights trained on a small surface also serve a large one. Its output
    weights start at zero, which gives nearly the classical M-step.
    """

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        # `first` and `second` are 3×3 kernels. `overall` maps a group's features to a bias of the
        # first convolution. `context` holds the 4 matrices that follow the two convolutions, and
        # `last` maps the result to the outputs. `fan` is the number of inputs of one unit.
        self.first = weights(generator, WIDTH, _DIRECTION_FEATURES + MEMORY, 3, 3)
        self.overall = weights(generator, WIDTH, _GROUP_FEATURES)
        self.second = weights(generator, WIDTH, WIDTH, 3, 3)
        self.context = weights(generator, 4, WIDTH, WIDTH, fan=4 * WIDTH)
        self.biases = nn.Parameter(torch.zeros(2, WIDTH))
        self.last = nn.Parameter(torch.zeros(_ADJUSTMENTS + MEMORY, WIDTH))

    def forward(self, local: Tensor, overall: Tensor, memory: Tensor, offsets: Tensor) -> Tensor:
        """Return `_learned_step`'s 4 inputs and the next memory: (..., J, 4 + MEMORY, N1, N2).

        Args:
            local: (..., J, 6, N1, N2), the features of each direction.
            overall: (..., J, 8), the features of each group of beams.
            memory: (..., J, MEMORY, N1, N2), from the previous layer.
            offsets: (WIDTH,), the calling layer's own bias.
        """
        first, of_overall, second, context, biases, last = (
            placed(w, local)
            for w in (self.first, self.overall, self.second, self.context, self.biases, self.last)
        )
        # Each spectrum is one image (N1, N2, channels).
        images = torch.cat([local, memory], -3).flatten(0, -4).movedim(1, -1)
        bias = linear(overall.flatten(0, -2), of_overall, offsets.to(local))[:, None, None]
        hidden = silu(_convolved(images, first, dilation=1) + bias)
        hidden = hidden + silu(_convolved(hidden, second, dilation=2) + biases[0])
        # Each direction also receives the means over the J groups, over its column of the grid and
        # over its row. The direction itself and each of these means has its own matrix.
        hidden = hidden.unflatten(0, (-1, local.shape[-4]))
        contexts = hidden, *(hidden.mean(dim, keepdim=True) for dim in (1, 2, 3))
        hidden = hidden + silu(sum(map(linear, contexts, context), biases[1]))
        outputs = linear(hidden, last).movedim(-1, -3)
        return outputs.view(*local.shape[:-3], -1, *local.shape[-2:])


class Forecaster(Perceptron):
    """Predicts the logit (...) of an estimate's NMSE, by adding a correction to the logarithm of
    the NMSE that the posterior variances imply. Its arguments are that logarithm (...) and the
    features (..., FEATURES).
    """

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__(generator, FEATURES)


def _convolved(images: Tensor, kernel: Tensor, dilation: int) -> Tensor:
    """Apply a circular 3×3 convolution to m images (m, N1, N2, channels)."""
    if images.shape[1] == 1:  # With one row, the rows above and below are that same row.
        kernel = kernel.sum(2, keepdim=True)
    else:
        images = torch.cat([images[:, -dilation:], images, images[:, :dilation]], 1)
    images = torch.cat([images[:, :, -dilation:], images, images[:, :, :dilation]], 2)
    return conv2d(images.movedim(-1, 1), kernel, dilation=dilation).movedim(1, -1)
