"""The table `METHODS` of all estimators, which the API, the configs and the commands use.

`find_method` turns what a caller passes as `method` into a `Method`. `Method.bind` then applies the
caller's options, and gives a "bound" method, which `pipeline.run` can call.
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
from krosbl_torch.estimation import candidates as listed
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

MethodName = str | Path | Callable[..., Any]

# These are values for `Method.serves`: the arguments of `estimate_channel` that a method supports
# beyond the paper's model. A method that uses no directions supports arrays of any geometry.
ANY_ARRAY = ("irs_positions", "ms_positions", "bs_positions", "irs_panels")
ANY_SURFACE = (*ANY_ARRAY, "mutual_coupling", 'theta_as="matrices"', "H_bs")
ANY_LINK = (*ANY_SURFACE, *PER_SETTING_ARGUMENTS)


class Method(NamedTuple):
    """An estimator, and the flags that tell the pipeline how to call it."""

    # It maps a `Measurement` to a `ChannelEstimate`. Its keyword-only arguments are its options.
    function: Callable[..., Any]
    # If True, `function` takes only the options, and returns the estimator or a `ChannelEstimator`.
    builds: bool = False
    # The largest number of channels in one call. With None, the size of the cache alone decides.
    chunk: int | None = None
    # Whether chunks may run on several threads. That is useless if Python code takes the time.
    parallel: bool = True
    # Whether it handles the full model: a band, the near field, and users who share H_bs. The
    # pipeline then also decides on a direct path, and raises the predicted NMSE for aliasing.
    whole_link: bool = False
    # Whether it fits all subcarriers at once, even though it does not handle the full model.
    band: bool = False
    # Whether it must get the caller's own settings. They are then combined linearly only where
    # weights or a direct path require that.
    as_given: bool = False
    # The names in `Measurement.model_arguments` that it supports.
    serves: Collection[str] = ()
    # Whether it is given only the part of Y in the row space of X.
    despreads: bool = False
    # The `ChannelEstimator` that `bind` has built, if any.
    module: Any = None

    @property
    def options(self) -> list[str]:
        """The names of the options that this method takes."""
        return options_of(self.function)

    @property
    def follows_motion(self) -> bool:
        """Whether this bound method takes the settings' times."""
        return self.whole_link and self.module is not None and not isinstance(self.module, AtSite)

    @property
    def weighs_candidates(self) -> bool:
        """Whether this bound method blends several candidates, as `auto` does."""
        return self.module is not None and self.module.weighs_candidates

    def network(self, kind: type, default: str) -> Any:
        """Return this bound method's network of the class `kind`, or else the shipped `default`."""
        parts = () if self.module is None else self.module.modules()
        return next((part for part in parts if isinstance(part, kind)), None) or shipped(default)

    def bind(self, **options: Any) -> "Method":
        """Return the method with these options, whose `function` takes only the pilots."""
        for name in options:
            require_choice("option", name, self.options)
        built = self.function(**options) if self.builds else partial(self.function, **options)
        if isinstance(built, ChannelEstimator):
            return self._replace(
                function=built.estimate,
                builds=False,
                parallel=self.parallel and built.thread_safe,
                band=built.takes_band,
                despreads=self.whole_link and built.despreads,
                module=built,
            )
        return self._replace(function=built, builds=False)

    def at_depths(self, depths: Collection[int]) -> "Method":
        """Return a bound network that also records its estimate after these numbers of layers."""
        return self._replace(function=partial(self.function, depths=depths)) if depths else self

    def refused(self, pilots: Measurement) -> list[str]:
        """Return the caller's `model_arguments` that this method cannot take."""
        return [name for name in pilots.model_arguments if name not in self.serves]

    def accept(self, pilots: Measurement) -> Measurement:
        """Check that this bound method supports the pilots, and return them as it needs them."""
        if refused := self.refused(pilots):
            baseline = "als" if pilots.schedule is None else "omp"
            raise KroSBLError(
                f'this method cannot take {" or ".join(refused)}: use the default method="auto", '
                f'the path or spectrum layers, or "{baseline}"'
            )
        if self.whole_link:
            return pilots if self.module is None else self.module.accept(pilots)
        require(
            not pilots.options.near_field,
            'this method knows only plane waves: near_field=True needs method="auto"',
        )
        # This method fits each user alone, and treats `direct=None` as False.
        return replace(pilots, users=1).assuming(direct=bool(pilots.options.direct))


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

    `grid` is the angular grid, and the other options are those of `KroSBL`. If `prune_relative` is
    a function of the SNR, it is evaluated at `snr_db` where that is given, and else at the
    estimated SNR.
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
    """Build the estimator of a trained `KroSBL`. By default it keeps its grid and its readout."""
    network = model if isinstance(model, KroSBL) else load_model(model)
    if readout is not None:
        require_choice("readout", readout, READOUTS)
        network = copy.copy(network)
        network.readout = readout
    return GridEstimator(network, getattr(network, "grid", PAPER_GRID) if grid is None else grid)


def auto(
    *,
    candidates: Sequence[MethodName] = listed.DEFAULT,
    paths: Part = listed.PATHS,
    spectra: Part = listed.SPECTRA,
    judge: Part = "judge",
) -> ChannelEstimator:
    """Build the default method, which `auto.py` describes.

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
        require(
            candidates is listed.DEFAULT,
            "this judge is a gate of an earlier release, which weighs only the two networks: "
            "leave out candidates or judge",
        )
        return GatedBlend(path_network, spectrum_network, referee)
    require(
        isinstance(candidates, Sequence) and not isinstance(candidates, str) and candidates,
        f"candidates must be a list of one or more methods, not {candidates!r}",
    )

    stages: list[listed.Candidate] = []
    for index, method in enumerate(candidates):
        if method in candidates[:index]:
            continue
        name = base = name_of(method)
        if any(stage.name == base for stage in stages):
            # Methods of the same name, such as two networks of one class, are numbered.
            number = sum(name_of(each) == base for each in candidates[: index + 1])
            name = f"{base} {number}"
        if method == listed.PATHS:
            stages += listed.of_paths(name, PathStages(path_network))
        elif method == listed.SPECTRA:
            stages += listed.of_spectra(name, spectrum_network)
        else:
            stages += listed.named(name) if method in listed.DEFAULT else _own_stages(name, method)
    built = Auto(stages, referee)
    own = (find_method(method) for method in candidates if method not in listed.DEFAULT)
    built.despreads = not any(method.as_given for method in own)
    return built


def _own_stages(name: str, given: MethodName) -> list[listed.Candidate]:
    """Return the stages of a candidate that is not one of the default ones.

    The referee cannot predict its gain, so its first stage always runs.
    """
    method = find_method(given).bind()
    require(not method.weighs_candidates, f"{name} has candidates of its own, so it cannot be one")

    def fit(pilots: Measurement) -> ChannelEstimate:
        if refused := method.refused(pilots):
            raise listed.Declined(f"it cannot take {' or '.join(refused)}")
        return method.function(pilots)

    if isinstance(method.module, PathNetwork):
        first, *later = listed.of_paths(name, PathStages(method.module))
    elif isinstance(method.module, SpectrumNetwork):
        first, *later = listed.of_spectra(name, method.module)
    else:
        takes_band = method.whole_link or method.band
        first, *later = listed.of_method(name, fit, takes_band, method.follows_motion)
    return [first._replace(price=listed.ALWAYS), *later]


def _full_model_method(build: Callable[..., Any], serves: Collection[str] = ANY_LINK) -> Method:
    """Return the `Method` of a network that handles the full model. Its chunk size is empirical."""
    return Method(build, builds=True, chunk=32, whole_link=True, serves=serves)


def _classical_method(rule: str, **defaults: Any) -> Method:
    """Return the `Method` of `classical` with this M-step rule and these default options."""
    return Method(partial(classical, rule, **defaults), builds=True)


# These options start γ from the matched filter, and never prune a grid point.
_UNPRUNED = {"init": "matched", "prune_absolute": 0.0, "prune_relative": 0.0}

METHODS = {
    "auto": _full_model_method(auto),
    "unfolded-paths": _full_model_method(partial(shipped, "unfolded-paths")),
    "paths": _full_model_method(lambda *, layers=paths.LAYERS: paths.PathNetwork(layers)),
    "unfolded-spectra": _full_model_method(partial(shipped, "unfolded-spectra")),
    "spectra": _full_model_method(lambda *, layers=spectra.LAYERS: spectra.SpectrumNetwork(layers)),
    "svd": _classical_method("svd", prune_relative=published.svd_threshold),
    "am": _classical_method("am"),
    "sweep": _classical_method("sweep"),
    "fixed-point": _classical_method(
        "fixed-point", grid="fine", layers=60, tol=0.0, cautious=True, **_UNPRUNED
    ),
    "pc-krosbl": _classical_method("svd", coupling=0.3, **_UNPRUNED),
    "dsbl": Method(dsbl),
    "sbl": Method(sbl, chunk=1),
    "omp": Method(omp, band=True, serves=PER_SETTING_ARGUMENTS),
    "nomp": Method(nomp, chunk=32, whole_link=True),
    "ls": Method(ls, band=True, serves=ANY_ARRAY),
    "low-rank-ls": Method(low_rank_ls, band=True, serves=ANY_ARRAY),
    "lmmse": Method(lmmse, builds=True),
    "als": Method(als, chunk=16, serves=ANY_SURFACE),
    "block-rank-one": Method(block_rank_one, serves=(*ANY_ARRAY, 'theta_as="matrices"')),
    "oracle": Method(oracle),
} | {name: Method(partial(trained, name), builds=True) for name in SHIPPED_GRIDS}


def find_method(method: MethodName | Method) -> Method:
    """Look up a name, a checkpoint's path, a network or a user's own estimator."""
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
    if isinstance(method, ConvNetwork):  # It predicts no NMSE, so a direct path cannot be decided.
        return Method(lambda: method, builds=True, chunk=16)
    if isinstance(method, ChannelEstimator):
        return _full_model_method(lambda: method)
    if isinstance(method, KroSBL):
        return Method(partial(trained, method), builds=True)
    if not callable(method):
        require_choice("method", method, METHODS)
    own = partial(_users_own, method)  # type: ignore[arg-type]
    return Method(own, parallel=False, as_given=True, serves=ANY_ARRAY)


def _users_own(function: Callable[..., Any], pilots: Measurement) -> ChannelEstimate:
    """Call function(Y, X, Theta, noise_var) on copies, and check the channel that it returns."""
    require(
        pilots.combiner is None,
        "a function of (Y, X, Theta, noise_var) cannot be told of "
        f"{'a combiner' if pilots.noise_scale is None else 'noise_cov'}: use a named method",
    )
    Y, noise_var = pilots.Y[:, 0], pilots.noise_var
    noise_var = None if noise_var is None else noise_var.to(Y.dtype.to_real(), copy=True)
    copies = (
        given.expand(len(Y), *given.shape[1:]).clone() for given in (Y, pilots.X, pilots.Theta)
    )
    result = function(*copies, noise_var)
    cascaded = as_tensor("the estimator's result", getattr(result, "cascaded", result))
    wanted = (len(pilots), *pilots.channel_shape[1:])
    require(
        cascaded.shape == wanted,
        f"the estimator returned {tuple(cascaded.shape)}, but (n, M·B, L) is {wanted}",
    )
    if (forecast := getattr(result, "predicted_nmse", None)) is not None:
        forecast = as_tensor("the estimator's predicted_nmse", forecast).to(Y.device)
        require(
            forecast.shape in ((), (1,), wanted[:1]) and not forecast.is_complex(),
            f"the estimator's predicted_nmse must be real and ({len(pilots)},), "
            f"but has shape {tuple(forecast.shape)}",
        )
        require_finite("the estimator's predicted_nmse", forecast, 0)
        forecast = forecast.to(Y.dtype.to_real()).expand(len(pilots)).clamp(0, 1)
    return ChannelEstimate(cascaded.to(pilots.Y), noise_var, forecast)
