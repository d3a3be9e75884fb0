"""The methods that return paths: `auto`, and the baseline `nomp`."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from krosbl_torch import kron
from krosbl_torch.channel.bases import Bases, fine_grid
from krosbl_torch.estimators.paths import structures
from krosbl_torch.estimators.paths.diffuse import diffuse_remainder
from krosbl_torch.estimators.paths.greedy import strongest
from krosbl_torch.estimators.paths.scene import Axis, Scene
from krosbl_torch.estimators.paths.start import peak_directions, posterior_paths
from krosbl_torch.estimators.paths.structures import Explanation
from krosbl_torch.estimators.pilots import Pilots
from krosbl_torch.estimators.result import ChannelEstimate, Paths, join, map_values
from krosbl_torch.sbl.network import KroSBL

Explain = Callable[[int, Scene], tuple[Explanation, float]]
_CLEAR = 1.25  # times the threshold for adding a path: noise all but never reaches this
_START = KroSBL(6, "fixed-point", "matched")


@torch.no_grad()
def nomp(pilots: Pilots) -> ChannelEstimate:
    """Newtonised orthogonal matching pursuit: free paths, grown from nothing."""

    def explain(_: int, scene: Scene) -> tuple[Explanation, float]:
        found = structures.free_paths(scene, _no_paths(scene))
        return found, found.noise_var(scene)

    return _each_channel(pilots, explain)


@torch.no_grad()
def auto(pilots: Pilots) -> ChannelEstimate:
    """Run the layers on fine grids, then fit paths from their posterior and off the grid."""
    bases = Bases.of(pilots.arrays, [fine_grid(array, 2) for array in pilots.arrays])
    double = pilots.to(torch.complex128)
    gammas = _START(double.y, double.factors(bases), pilots.noise_var).gammas

    def explain(index: int, scene: Scene) -> tuple[Explanation, float]:
        best = _best_structure(scene, peak_directions(scene, bases, [g[index] for g in gammas]))
        rest = diffuse_remainder(scene, best.residual, best.parameters)
        if rest is None:
            return best, best.noise_var(scene)
        return best._replace(
            channel=best.channel + rest.channel, error=best.error + rest.error
        ), rest.noise_var

    return _each_channel(pilots, explain)


def _best_structure(scene: Scene, peaks: Sequence[tuple[Tensor, Tensor]]) -> Explanation:
    """Return the structure with the most evidence, without fitting those that cannot win."""
    vectors = kron.best_rank_one(scene.y.unsqueeze(0))
    beyond = scene.y - kron.outer(vectors)[0]
    spare = scene.size - sum(scene.y.shape) + 2
    level = max(float(kron.abs2(beyond).sum()) / max(spare, 1), scene.resolution)
    rivals = []
    if _excess(scene, beyond, level) < 2:
        noise_var = max(level, scene.noise_var or 0) if spare >= 16 else scene.noise_var
        parts = [(kron.unit(vector) * kron.norm(vectors[-1]))[0] for vector in vectors]
        tied = structures.rank_one(scene, parts, [steps for steps, _ in peaks], noise_var)
        nothing = tied._replace(residual=scene.y, parameters=0, occam=0)
        explains_all = _excess(scene, tied.residual, tied.noise_var(scene)) < _CLEAR
        if explains_all and tied.evidence(scene) > nothing.evidence(scene):
            return tied
        rivals.append(tied)

    rivals.append(linked := structures.two_links(scene, strongest(scene, scene.y)[0]))
    if len(linked.gains) < 4 or _excess(scene, linked.residual, linked.noise_var(scene)) > _CLEAR:
        start = posterior_paths(scene, peaks, scene.noise_var or level)
        rivals.append(structures.free_paths(scene, start))
    return max(rivals, key=lambda rival: rival.evidence(scene))


def _excess(scene: Scene, residual: Tensor, level: float) -> float:
    """Return the power of a residual's strongest path, over the threshold for adding one."""
    return strongest(scene, residual)[1] / (scene.threshold * level)


def _each_channel(pilots: Pilots, explain: Explain) -> ChannelEstimate:
    """Scale each channel's data to unit size, explain it, and scale the answer back."""
    rounding = (4 * torch.finfo(pilots.Y.dtype).eps) ** 2
    pilots = pilots.to(torch.complex128)

    def estimate(index: int) -> ChannelEstimate:
        one = pilots[index : index + 1]
        tensors = [tensor[0] for tensor in (one.y, *one.sensing)]
        y_unit, *units = (float(tensor.abs().max()) for tensor in tensors)
        noise_var = None if one.noise_var is None else float(one.noise_var)
        y, *sensing = (t / (unit or 1) for t, unit in zip(tensors, (y_unit, *units), strict=True))
        axes = list(map(Axis, pilots.arrays, sensing))
        scaled_noise = None if noise_var is None else noise_var / (y_unit or 1) ** 2
        scene = Scene(y, axes, scaled_noise, max(rounding, 1e-26))
        if scene.energy and scene.reach:
            found, noise = explain(index, scene)
        else:
            found, noise = _silence(scene), scene.energy / scene.size
        noise_var = noise * y_unit**2 if noise_var is None else noise_var
        return _as_estimate(scene, found, y_unit / (math.prod(units) or 1), noise_var)

    with torch.inference_mode():  # the work is many small operations, whose bookkeeping this spares
        joined = join(map(estimate, range(len(pilots))), len(pilots))
    return map_values(Tensor.clone, joined)


def _no_paths(scene: Scene) -> Tensor:
    return scene.y.real.new_zeros(0, scene.dims)


def _silence(scene: Scene) -> Explanation:
    channel = scene.y.new_zeros([axis.array.size for axis in scene.axes])
    return Explanation(channel, _no_paths(scene), scene.y.new_zeros(0), scene.y, 0, 0, 0)


def _as_estimate(
    scene: Scene, found: Explanation, unit: float, noise_var: float
) -> ChannelEstimate:
    order = found.gains.abs().argsort(descending=True)
    steps, centres = found.steps[order], torch.cat([axis.centre for axis in scene.axes])
    gains = unit * found.gains[order] * torch.exp(-1j * (steps @ centres))
    signs = (1, -1, 1)  # the MS transmits, so its response is conjugated
    cosines = [
        axis.array.cosines(sign * steps[None, :, span])
        for axis, span, sign in zip(scene.axes, scene.spans, signs, strict=True)
    ]
    power = float(kron.abs2(found.channel).sum())
    # An error in few dimensions is skewed: its typical size lies about this far below its mean.
    error = found.error * math.exp(-1 / max(found.parameters, 4))
    return ChannelEstimate(
        cascaded=unit * found.channel.flatten(1).T.unsqueeze(0),
        noise_var=steps.new_tensor([noise_var]),
        predicted_nmse=steps.new_tensor([error / (error + power) if power else 1.0]),
        paths=Paths(order.new_tensor([len(order)]), gains.unsqueeze(0), *cosines),
    )
