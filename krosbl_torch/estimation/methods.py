"""The table `METHODS` of all estimators, which the API, the configs and the commands use.

`find_method` turns what a caller passes as `method` into a `Method`. `Method.bind` then applies the
caller's options, and gives a "bound" method, which `pipeline.run` can call.

A `ChannelEstimator` is a method in the form of an `nn.Module`, such as the path layers or `Auto`.
"""

import copy
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from krosbl_torch.baselines.als import als
from krosbl_torch.baselines.block_rank_one import block_rank_one
from krosbl_torch.baselines.dense_sbl import sbl
from krosbl_torch.baselines.dsbl import dsbl
from krosbl_torch.baselines.least_squares import low_rank_ls, ls, oracle
from krosbl_torch.baselines.lmmse import lmmse
from krosbl_torch.baselines.nomp import nomp
from krosbl_torch.baselines.omp import omp
from krosbl_torch.core.batch import as_tensor, require_finite
from krosbl_torch.core.errors import (
    KroSBLError,
    name_of,
    options_of,
    require,
    require_choice,
    require_range,
)
from krosbl_torch.estimation import candidates as auto_candidates
from krosbl_torch.estimation.auto import Auto
from krosbl_torch.estimation.sites.use import AtSite
from krosbl_torch.models import published
from krosbl_torch.models.checkpoints import SHIPPED_GRIDS, is_path
from krosbl_torch.models.cnn import ConvNetwork
from krosbl_torch.models.gate import Gate, GatedBlend
from krosbl_torch.models.grid import GridEstimator
from krosbl_torch.models.network import ChannelEstimator
from krosbl_torch.models.paths import network as paths
from krosbl_torch.models.paths.network import PathNetwork
from krosbl_torch.models.paths.stages import PathStages
from krosbl_torch.models.referee import Referee
from krosbl_torch.models.registry import Part, load_model, load_part, shipped
from krosbl_torch.models.site import Site
from krosbl_torch.models.spectra import network as spectra
from krosbl_torch.models.spectra.network import SpectrumNetwork
from krosbl_torch.physics.bases import PAPER_GRID, Grid
from krosbl_torch.physics.measurement import Measurement
from krosbl_torch.physics.schedule import PER_SETTING_ARGUMENTS
from krosbl_torch.result import ChannelEstimate
from krosbl_torch.sbl.layer import Threshold
from krosbl_torch.sbl.network import KroSBL
from krosbl_torch.sbl.output import READOUTS

# This is what a caller may pass as `method`: a name, a checkpoint's path, a network or a function.
MethodName = str | Path | Callable[..., Any]

# These are values for `Method.serves`: arguments of `estimate_channel` that go beyond the paper's
# model. A method that uses no directions supports arrays of any geometry.
ANY_ARRAY = ("irs_positions", "ms_positions", "bs_positions", "irs_panels")
ANY_SURFACE = (*ANY_ARRAY, "mutual_coupling", 'theta_as="matrices"', "H_bs")
ANY_LINK = (*ANY_SURFACE, *PER_SETTING_ARGUMENTS)  # These also include a schedule.


class Method(NamedTuple):
    """An estimator, and the flags that tell the pipeline how to call it."""

    # It maps a `Measurement` to a `ChannelEstimate`. Its keyword-only arguments are its options.
    function: Callable[..., Any]
    # If True, `function` takes only the options, and returns the estimator or a `ChannelEstimator`.
    builds: bool = False
    # The most observations in one call on a CPU, which limits the working memory of a method that
    # needs much of it. With None, the pipeline sizes the chunks by the size of the data alone.
    chunk: int | None = None
    # Whether chunks may run on several threads. That is useless if most of the time is spent in
    # Python code, which holds the interpreter's lock.
    parallel: bool = True
    # Whether it handles the full model: a band, the near field, and users who share H_bs. The
    # pipeline then also decides whether there is a direct path, and raises the predicted NMSE where
    # plane waves from different directions give the same Y (aliasing).
    handles_full_model: bool = False
    # Whether it fits all subcarriers at once, even though it does not handle the full model.
    band: bool = False
    # Whether it must get the caller's own settings. They are then replaced by linear combinations
    # only where weights or a direct path require that.
    as_given: bool = False
    # The `model_arguments` that it supports, such as those in `ANY_ARRAY`.
    serves: Collection[str] = ()
    # Whether it is given only the part of Y in the row space of X, and fewer combinations of the
    # settings if those are very many.
    despreads: bool = False
    # The `ChannelEstimator` that `bind` has built, if any.
    module: Any = None

    @property
    def options(self) -> list[str]:
        """The names of the options that this method takes."""
        return options_of(self.function)

    @property
    def follows_motion(self) -> bool:
        """Whether this bound method takes the settings' times, and so fits a moving user.

        All networks of the full model do, except `AtSite`, which is `auto` for a learned site.
        """
        return (
            self.handles_full_model
            and self.module is not None
            and not isinstance(self.module, AtSite)
        )

    @property
    def weighs_candidates(self) -> bool:
        """Whether this bound method blends several candidates, as `auto` does."""
        return self.module is not None and self.module.weighs_candidates

    def network(self, kind: type, default: str) -> Any:
        """Return this bound method's network of the class `kind`, or else the shipped `default`."""
        modules = () if self.module is None else self.module.modules()
        return next((each for each in modules if isinstance(each, kind)), None) or shipped(default)

    def bind(self, **options: Any) -> "Method":
        """Return the method with these options, whose `function` takes only a `Measurement`."""
        for name in options:
            require_choice("option", name, self.options)
        built = self.function(**options) if self.builds else partial(self.function, **options)
        if isinstance(built, ChannelEstimator):  # Its attributes set three of the flags above.
            return self._replace(
                function=built.estimate,
                builds=False,
                parallel=self.parallel and built.thread_safe,
                band=built.takes_band,
                despreads=self.handles_full_model and built.despreads,
                module=built,
            )
        return self._replace(function=built, builds=False)

    def at_depths(self, depths: Collection[int]) -> "Method":
        """Return a bound network whose estimate also has the channels after `depths` layers."""
        return self._replace(function=partial(self.function, depths=depths)) if depths else self

    def refused(self, measurement: Measurement) -> list[str]:
        """Return the caller's `model_arguments` that this method cannot take."""
        return [name for name in measurement.model_arguments if name not in self.serves]

    def accept(self, measurement: Measurement) -> Measurement:
        """Check that this bound method supports the measurement, and return it ready for use.

        A network of the full model may add what it has stored, such as a site's array geometries.
        """
        if refused := self.refused(measurement):
            baseline = "als" if measurement.schedule is None else "omp"
            raise KroSBLError(
                f'this method cannot take {" or ".join(refused)}: use the default method="auto", '
                f'the path or spectrum layers, or "{baseline}"'
            )
        if self.handles_full_model:
            return measurement if self.module is None else self.module.accept(measurement)
        require(
            not measurement.options.near_field,
            'this method knows only plane waves: near_field=True needs method="auto"',
        )
        # This method fits each user alone, and treats `direct=None` as False.
        return replace(measurement, users=1).assuming(direct=bool(measurement.options.direct))


def classical(
    rule: str,
    *,
    grid: Grid = PAPER_GRID,
    layers: int = published.LAYERS,
    init: str = "ones",
    prune_absolute: float = published.PRUNE_ABSOLUTE,
    prune_relative: Threshold = published.PRUNE_RELATIVE,
    tol: float = published.TOL,
    readout: str = "mean",
    coupling: float = 0.0,
    cautious: bool = False,
    snr_db: float | None = None,
) -> GridEstimator:
    """Build Kronecker SBL with the M-step `rule` and no learned parameters.

    The defaults in `published` are those of the paper's algorithm.

    Args:
        grid: the points of the angular grid: one number, one for each of (IRS, MS, BS), or "fine"
            for four points per element.
        layers: the largest number of EM iterations.
        init: how the prior variances γ start: as "ones", or "matched" to the power of Y.
        prune_absolute: a grid point is pruned if its γ falls below this value.
        prune_relative: it is also pruned below this fraction of the largest γ. A function of the
            SNR is evaluated at `snr_db` where that is given, and else at the estimated SNR.
        tol: the iterations stop once the relative change of the mean is at most this value.
        readout: the result is the posterior "mean", or with "rank-one" its fit by an outer product
            of one vector for each array's grid.
        coupling: β of the pattern-coupled prior, from 0 (none) to 1. That prior ties each γ to
            those of the two neighbouring grid points.
        cautious: whether to assume extra noise below an SNR of 0 dB, so as not to fit the noise.
        snr_db: the SNR, if it is known. Only `prune_relative` uses it.
    """
    if callable(prune_relative) and snr_db is not None:
        require_range("snr_db", snr_db, -300, 300)
        prune_relative = float(prune_relative(torch.tensor(snr_db, dtype=torch.float64)))
    network = KroSBL(
        layers,
        rule,
        init,
        prune_absolute,
        prune_relative,
        tol,
        readout=readout,
        coupling=coupling,
        cautious=cautious,
    )
    return GridEstimator(network, grid)


def trained(
    model: str | Path | KroSBL, *, grid: Grid | None = None, readout: str | None = None
) -> GridEstimator:
    """Build the estimator of a trained `KroSBL`, given as a network, a name or a checkpoint's path.

    `grid` and `readout` are as in `classical`. By default the network keeps its own.
    """
    network = model if isinstance(model, KroSBL) else load_model(model)
    if readout is not None:
        require_choice("readout", readout, READOUTS)
        network = copy.copy(network)
        network.readout = readout
    return GridEstimator(network, getattr(network, "grid", PAPER_GRID) if grid is None else grid)


def auto(
    *,
    candidates: Sequence[MethodName] = auto_candidates.DEFAULT,
    paths: Part = auto_candidates.PATHS,
    spectra: Part = auto_candidates.SPECTRA,
    judge: Part = "judge",
) -> ChannelEstimator:
    """Build the default method, which `auto.py` describes.

    A `Part` is a network, its name or the path of its checkpoint.

    Args:
        candidates: the methods that it may run and blend.
        paths: the path layers to use in place of the shipped ones.
        spectra: the spectrum layers to use in place of the shipped ones.
        judge: the referee, which is the network that weighs the candidates.
    """
    path_network = load_part("paths", paths, PathNetwork)
    spectrum_network = load_part("spectra", spectra, SpectrumNetwork)
    referee = load_part("judge", judge, Referee, Gate)
    if isinstance(referee, Gate):
        # A `Gate` is the simpler referee of older checkpoints. `GatedBlend` always runs the path
        # and the spectrum layers, and adds their estimates with the gate's weights.
        require(
            candidates is auto_candidates.DEFAULT,
            "this judge is a gate of an earlier release, which weighs only the two networks: "
            "leave out candidates or judge",
        )
        return GatedBlend(path_network, spectrum_network, referee)
    require(
        isinstance(candidates, Sequence) and not isinstance(candidates, str) and candidates,
        f"candidates must be a list of one or more methods, not {candidates!r}",
    )

    stages: list[auto_candidates.Candidate] = []
    for index, method in enumerate(candidates):
        if method in candidates[:index]:  # A method that is listed twice runs once.
            continue
        name = base = name_of(method)
        if any(stage.name == base for stage in stages):
            # Methods of the same name, such as two networks of one class, are numbered.
            number = sum(name_of(each) == base for each in candidates[: index + 1])
            name = f"{base} {number}"
        if method == auto_candidates.PATHS:
            stages += auto_candidates.of_paths(name, PathStages(path_network))
        elif method == auto_candidates.SPECTRA:
            stages += auto_candidates.of_spectra(name, spectrum_network)
        elif method in auto_candidates.DEFAULT:
            stages += auto_candidates.named(name)
        else:
            stages += _stages_of_added(name, method)
    built = Auto(stages, referee)
    added = (find_method(method) for method in candidates if method not in auto_candidates.DEFAULT)
    # A caller's own function must get all K_P pilot symbols, so Y is then not reduced.
    built.despreads = not any(method.as_given for method in added)
    return built


def _stages_of_added(name: str, given: MethodName) -> list[auto_candidates.Candidate]:
    """Return the stages of a candidate that is not one of the default ones.

    The path layers have several stages, and any other method has one. The referee cannot predict by
    how much an added method would lower the NMSE, so its first stage always runs. That stage's
    `price`, the predicted gain in dB above which it runs, is set to `ALWAYS` (−∞).
    """
    method = find_method(given).bind()
    require(not method.weighs_candidates, f"{name} has candidates of its own, so it cannot be one")

    def fit(measurement: Measurement) -> ChannelEstimate:
        if refused := method.refused(measurement):
            raise auto_candidates.Declined(f"it cannot take {' or '.join(refused)}")
        return method.function(measurement)

    if isinstance(method.module, PathNetwork):
        first, *later = auto_candidates.of_paths(name, PathStages(method.module))
    elif isinstance(method.module, SpectrumNetwork):
        first, *later = auto_candidates.of_spectra(name, method.module)
    else:
        takes_band = method.handles_full_model or method.band
        first, *later = auto_candidates.of_method(name, fit, takes_band, method.follows_motion)
    return [first._replace(price=auto_candidates.ALWAYS), *later]


def _full_model_method(build: Callable[..., Any], serves: Collection[str] = ANY_LINK) -> Method:
    """Return the `Method` of a network that handles the full model. `build` makes the network."""
    return Method(build, builds=True, chunk=32, handles_full_model=True, serves=serves)


def _classical_method(rule: str, **defaults: Any) -> Method:
    """Return the `Method` of `classical` with this M-step rule and these default options."""
    return Method(partial(classical, rule, **defaults), builds=True)


# These options start γ at the power of Y, and never prune a grid point.
_UNPRUNED = {"init": "matched", "prune_absolute": 0.0, "prune_relative": 0.0}

METHODS = {
    # The "unfolded" networks are trained. "paths" and "spectra" are the same layers, untrained.
    "auto": _full_model_method(auto),
    "unfolded-paths": _full_model_method(partial(shipped, "unfolded-paths")),
    "paths": _full_model_method(lambda *, layers=paths.LAYERS: paths.PathNetwork(layers)),
    "unfolded-spectra": _full_model_method(partial(shipped, "unfolded-spectra")),
    "spectra": _full_model_method(lambda *, layers=spectra.LAYERS: spectra.SpectrumNetwork(layers)),
    # Kronecker SBL, by M-step rule. "svd" and "am" (alternating minimisation) are the paper's.
    # "sweep" is a single pass of "am", and "fixed-point" is MacKay's multiplicative update.
    "svd": _classical_method("svd", prune_relative=published.svd_threshold),
    "am": _classical_method("am"),
    "sweep": _classical_method("sweep"),
    "fixed-point": _classical_method(
        "fixed-point", grid="fine", layers=60, tol=0.0, cautious=True, **_UNPRUNED
    ),
    "pc-krosbl": _classical_method("svd", coupling=0.3, **_UNPRUNED),  # pattern-coupled
    # The baselines, which the modules of `baselines/` describe.
    "dsbl": Method(dsbl),  # SBL on each Kronecker factor of a decomposed Y
    "sbl": Method(sbl, chunk=1),  # SBL without the Kronecker structure
    "omp": Method(omp, band=True, serves=PER_SETTING_ARGUMENTS),
    "nomp": Method(nomp, chunk=32, handles_full_model=True),  # Newtonised OMP, off the grid
    "ls": Method(ls, band=True, serves=ANY_ARRAY),
    "low-rank-ls": Method(low_rank_ls, band=True, serves=ANY_ARRAY),
    "lmmse": Method(lmmse, builds=True),
    "als": Method(als, chunk=16, serves=ANY_SURFACE),  # alternating least squares
    "block-rank-one": Method(block_rank_one, serves=(*ANY_ARRAY, 'theta_as="matrices"')),
    "oracle": Method(oracle),  # least squares on the true directions
    # `SHIPPED_GRIDS` are the names of the trained `KroSBL` networks, such as "unfolded".
} | {name: Method(partial(trained, name), builds=True) for name in SHIPPED_GRIDS}


def find_method(method: MethodName | Method) -> Method:
    """Return the `Method` of a name, a checkpoint's path, a network, a site or a function."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    if is_path(method):
        method = load_model(method)  # type: ignore[arg-type]
    require(
        not isinstance(method, Referee | Gate),
        'a judge is a part of method="auto": pass it as judge=',
    )
    if isinstance(method, Site):
        return _full_model_method(partial(AtSite, method), serves=())
    if isinstance(method, ConvNetwork):
        # This baseline CNN predicts no NMSE, which the decision on a direct path would need. It is
        # therefore not treated as a method of the full model.
        return Method(lambda: method, builds=True, chunk=16)
    if isinstance(method, ChannelEstimator):
        return _full_model_method(lambda: method)
    if isinstance(method, KroSBL):
        return Method(partial(trained, method), builds=True)
    if not callable(method):
        require_choice("method", method, METHODS)
    function = partial(_call_own_function, method)  # type: ignore[arg-type]
    return Method(function, parallel=False, as_given=True, serves=ANY_ARRAY)


def _call_own_function(function: Callable[..., Any], measurement: Measurement) -> ChannelEstimate:
    """Call function(Y, X, Theta, noise_var) on copies, and check the channel that it returns.

    The function gets Y (n, K, R, K_P) of one subcarrier, X (n, M, K_P), Theta (n, L, K), and
    noise_var (n,) or None. It returns the cascaded channel (n, M·B, L), or an object with the
    attribute `cascaded` and, if it makes a forecast, `predicted_nmse`.
    """
    require(
        measurement.combiner is None,
        "a function of (Y, X, Theta, noise_var) cannot be told of "
        f"{'a combiner' if measurement.noise_scale is None else 'noise_cov'}: use a named method",
    )
    Y, noise_var = measurement.Y[:, 0], measurement.noise_var
    noise_var = None if noise_var is None else noise_var.to(Y.dtype.to_real(), copy=True)
    copies = (
        given.expand(len(Y), *given.shape[1:]).clone()
        for given in (Y, measurement.X, measurement.Theta)
    )
    result = function(*copies, noise_var)
    cascaded = as_tensor("the estimator's result", getattr(result, "cascaded", result))
    wanted = (len(measurement), *measurement.channel_shape[1:])
    require(
        cascaded.shape == wanted,
        f"the estimator returned {tuple(cascaded.shape)}, but (n, M·B, L) is {wanted}",
    )
    if (forecast := getattr(result, "predicted_nmse", None)) is not None:
        forecast = as_tensor("the estimator's predicted_nmse", forecast).to(Y.device)
        require(
            forecast.shape in ((), (1,), wanted[:1]) and not forecast.is_complex(),
            f"the estimator's predicted_nmse must be real and ({len(measurement)},), "
            f"but has shape {tuple(forecast.shape)}",
        )
        require_finite("the estimator's predicted_nmse", forecast, 0)
        forecast = forecast.to(Y.dtype.to_real()).expand(len(measurement)).clamp(0, 1)
    return ChannelEstimate(cascaded.to(measurement.Y), noise_var, forecast)
