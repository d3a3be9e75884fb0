"""Estimate the channel through a reconfigurable surface from a file, and write it to a file.

The input holds Y and Theta. Theta lists the surface settings: in each setting, every element
reflects in a known way. Y holds the signal that was received under each setting, while the pilots,
or known signals, were sent. The surface is also called the IRS, the sender the MS (mobile station),
and the receiver the BS (base station). First check the sizes that the command prints as it reads.

Examples:
  krosbl-estimate input=pilots.mat output=channel.mat irs_shape=[16,16] picture=paths.png
  krosbl-estimate input=log.csv output=out.npz y_as=db theta_as=bits setting=load.csv
  krosbl-estimate input=lab.h5 output=channel.mat names.Y=rx method=svd options.grid=32
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from krosbl_torch.cli import estimate_surface as surface
from krosbl_torch.cli.conf import Config
from krosbl_torch.cli.launch import launch
from krosbl_torch.core.errors import require, require_count, require_range
from krosbl_torch.estimation.call import estimate_channel
from krosbl_torch.estimation.methods import find_method
from krosbl_torch.files import PilotFile, atomic_write, check_output, write_estimate
from krosbl_torch.files.blocks import with_zero_blocks
from krosbl_torch.files.read import NO_PHASE, per_setting_variables
from krosbl_torch.files.surface import SURFACE_AXES, input_files, read_measurement
from krosbl_torch.files.tables import forms
from krosbl_torch.files.text import hexadecimal_words
from krosbl_torch.physics import beamforming, codes
from krosbl_torch.physics.metrics import decibels
from krosbl_torch.physics.wiring import MATRICES
from krosbl_torch.result import ChannelEstimate

# These config keys are passed to `estimate_channel` under the same names. They give the elements'
# spacing, and say whether there is a direct path, whether wavefronts are curved, whether all
# observations share H_bs, how Theta is encoded, whether the radio's gain drifts, and what a Y
# without phase measures.
_UPLINK_KEYS = ("spacing", "direct", "near_field", "shared_link", "theta_as", "drift", "y_as")
# These keys are passed too, and say whether the pilots or the combiner change with the setting.
_SCHEDULE_KEYS = ("x_as", "combiner_as")
# These attributes of the estimate are written to the output under the same names. Those of
# `_DRIFT_FIELDS` are the radio's gain and delay under each setting.
_WRITTEN_FIELDS = ("frequencies", "noise_var", "predicted_nmse", "element_gains")
_DRIFT_FIELDS = ("setting_gains", "setting_delays")
# Each of these keys names a CSV file to write, with settings for the user to load into the surface.
# `setting` maximises the received power, and `next_settings` are the most informative ones to
# measure next. The text describes the file to the user.
_SETTING_FILES = {"setting": "the setting to load", "next_settings": "the settings to send next"}


def main() -> None:
    """Run krosbl-estimate. The module's docstring opens its help."""
    launch("estimate", _estimate, __doc__, outputs=("output", "picture", *_SETTING_FILES))


def _estimate(config: Config) -> None:
    """Read the measurement, estimate the channel, and write the outputs that `config` asks for."""
    # The options and the outputs are checked first, so that no work is lost to a mistake in them.
    input_path, output, picture = (config[key] for key in ("input", "output", "picture"))
    require(input_path and output, "name both files, as in input=pilots.mat output=channel.mat")
    input_path, output = str(input_path), str(output)
    method, options = config["method"], config["options"]
    # The keys of `SURFACE_AXES` are optional arrays, such as positions or a known H_bs. `sources`
    # says where to read those, and `names` keeps the file's names for the measurement's variables.
    names = {key: name for key, name in (config["names"] or {}).items() if key not in SURFACE_AXES}
    sources = surface.sources(config, Path(input_path))
    bits = config["bits"]  # the phase resolution of the recommended settings, or None
    inputs = input_files(Path(input_path), names, sources)
    # An output must be writable, and must replace no input. `method` may be a checkpoint's path.
    check_output(output, *inputs, str(method))
    if picture is not None:
        check_output(str(picture), *inputs, suffixes=(".png", ".pdf", ".svg"))
    setting_paths = {key: str(config[key]) for key in _SETTING_FILES if config[key] is not None}
    paths_differ = len(set(setting_paths.values())) == len(setting_paths)
    require(paths_differ, "setting and next_settings need two files")
    for path in setting_paths.values():
        # If the input is a folder, its tables are inputs too.
        check_output(path, *inputs, *Path(input_path).glob("*"), suffixes=(".csv",))
    require_count("count", config["count"])  # the number of next settings
    require(isinstance(config["summary"], bool), "summary must be true or false")
    if bits is not None:
        require_count("bits", bits, 1, beamforming.MOST_BITS)
    # This checks the method and its options, so that a mistake shows before a large file is read.
    find_method(method).bind(**options)

    theta_as = config["theta_as"]  # what Theta's numbers stand for, such as "bits" or "degrees"
    # This names the variables that change with the setting: "X", the combiner "W", both or neither.
    per_setting = per_setting_variables(config["x_as"], config["combiner_as"])
    # The key `axes` names the axes of the file's variables, and `band` is a range in Hz to keep.
    loaded = read_measurement(
        Path(input_path), names, config["axes"], sources, theta_as, config["band"], per_setting
    )
    measurement = loaded.pilot_file  # Y is (n, [F], K_I, B or the combiner's outputs, K_P).
    require(picture is None or len(measurement.Y), "there is no channel to draw")
    # These are the keywords of `estimate_channel` that describe the uplink and its measurement.
    keywords = {key: config[key] for key in _UPLINK_KEYS + _SCHEDULE_KEYS}
    keywords |= surface.arguments(config, loaded)  # the geometry and the optional arrays
    keywords |= {"combiner": measurement.combiner, "frequencies": measurement.frequencies}
    keywords["weights"] = _weights(measurement, config["weights"])
    keywords["times"] = _times(measurement, config)
    Y, X, Theta, noise_var = measurement
    # With theta_as=matrices, the settings are block-diagonal, ([n], L, G, K_I). They are reduced to
    # the smallest block size G that holds them.
    Theta = surface.smallest_blocks(Theta) if theta_as == MATRICES else Theta
    # This refuses `bits` and `next_settings` if the surface, x_as or combiner_as rules them out.
    surface.require_supported(config, keywords, Theta)
    # A folder with frequencies holds a network analyser's sweeps. If they are real, the user must
    # say with y_as whether Y is an amplitude, a power or a level in dB.
    is_sweep = Path(input_path).is_dir() and measurement.frequencies is not None
    require(keywords["y_as"] or Y.imag.any() or not is_sweep, NO_PHASE)
    if keywords["y_as"] and not Y.imag.any():
        Y = Y.real  # In complex arithmetic, a level of −∞ dB would turn into NaN.
    estimate = estimate_channel(
        Y, X, Theta, noise_var, method, progress=True, **keywords, **options
    )
    # The output has room only for one list of paths for each observation, with gains (n, paths). If
    # each subcarrier has its own list, the paths are dropped.
    if estimate.paths is not None and estimate.paths.gains.ndim > 2:
        estimate = replace(estimate, paths=None)

    recommended = {}  # the settings that are recommended, under their keys in `_SETTING_FILES`
    # The best setting also goes into the output, so `bits` asks for it even without a CSV file.
    if "setting" in setting_paths or bits is not None:
        recommended["setting"] = estimate.best_setting(_bits(Theta, theta_as, bits))
        if theta_as == MATRICES:  # Pad the setting back to the input's block size G.
            input_group_size = measurement.Theta.shape[-2]
            recommended["setting"] = with_zero_blocks(recommended["setting"], input_group_size)
    if "next_settings" in setting_paths:
        phase_bits = _bits(Theta, theta_as, bits)
        recommended["next_settings"] = estimate.next_settings(config["count"], phase_bits)
    variables = _variables(estimate)
    variables.update(times=keywords["times"], best_setting=recommended.get("setting"))
    variables["mutual_coupling"] = keywords.get("mutual_coupling")
    if theta_as == MATRICES:
        variables["group_size"] = np.full(len(Y), measurement.Theta.shape[-2])
    write_estimate(output, **variables, next_settings=recommended.get("next_settings"))
    print(_report(estimate, output))
    if config["summary"]:
        print(estimate.summary())
    for key, path in setting_paths.items():
        # A diagonal setting takes one row, so the axis L of (n, L, [count]) is moved to the end.
        # A matrix setting (n, L, G) takes L rows of G entries.
        settings = recommended[key]
        if theta_as != MATRICES:
            settings = np.moveaxis(settings, 1, -1)
        settings = settings.reshape(-1, settings.shape[-1])
        with atomic_write(path) as temporary:
            temporary.write_text(_as_text(settings, Theta, theta_as, names.get("Theta")), "ascii")
        print(f"Wrote {_SETTING_FILES[key]} to {path}, as {theta_as or 'coefficients'}")

    if picture is not None:
        with atomic_write(str(picture)) as temporary:
            estimate.plot().savefig(temporary, dpi=120)


def _weights(measurement: PilotFile, given: Any) -> np.ndarray | None:
    """Return the product (n, K_I) of the file's weights and those of the key `weights`.

    A weight of 0 leaves a setting out, and 2 means half the noise power. `given` is None, a list of
    K_I weights, or "finite", which leaves out each setting whose Y holds NaN or infinity.
    """
    if given is None:
        return measurement.weights
    # `finite` (n, K_I) is true for the settings whose readings are all finite.
    settings_first = np.moveaxis(measurement.Y, -3, 1)  # (n, K_I, [F], B, K_P)
    finite = np.isfinite(settings_first).all(tuple(range(2, measurement.Y.ndim)))
    if given != "finite":
        require(
            isinstance(given, list) and len(given) == finite.shape[1],
            f"weights must be `finite` or a list of {finite.shape[1]} numbers, not {given!r}. "
            "For a variable, a column or a file of weights, use names.weights",
        )
        for weight in given:
            require_range("each weight", weight, 0)
    weights = np.broadcast_to(finite if given == "finite" else given, finite.shape)
    # A weight of 0 stays 0, even where the file's weight is NaN.
    file_weights = 1.0 if measurement.weights is None else measurement.weights
    return np.where(weights, weights * file_weights, 0)


def _times(measurement: PilotFile, config: Config) -> np.ndarray | None:
    """Return the file's times (n, K_I), but only if the user has asked for them.

    They say when each setting was sent. Times make the estimate assume that the user moves, and
    logs of a static user hold times too. So they are used only with times=true or with names.times.
    """
    wanted = config["times"]
    require(isinstance(wanted, bool | None), f"say times=true, or names.times={wanted}")
    require(measurement.times is not None or not wanted, "the input has no times as plain numbers")
    if wanted is None and measurement.times is not None and "times" not in (config["names"] or {}):
        print("The times were not used. If the user moves, say times=true")
        return None
    return None if wanted is False else measurement.times


def _bits(Theta: np.ndarray, theta_as: str | None, bits: int | None) -> int | None:
    """Return the phase resolution of the recommended settings in bits, or None for any phase.

    That is `bits` if the user gave it. If `theta_as` is "bits" or "states", Theta holds the number
    of each element's state: 0 or 1 for "bits", and an integer counted from 0 or 1 for "states". The
    default and the upper limit is then the bit length of max(Theta) − min(Theta).
    """
    if theta_as not in ("bits", "states"):
        return bits
    state_bits = max(int(np.ptp(Theta.real)).bit_length(), 1)
    require(
        (bits or 0) <= state_bits,
        f"bits={bits} is more than the {state_bits} that Theta's {theta_as} have",
    )
    return bits or state_bits


def _as_text(
    settings: np.ndarray, Theta: np.ndarray, theta_as: str | None, name: str | None
) -> str:
    """Format reflection coefficients (rows, L) as CSV text, in the encoding of the input's Theta.

    `theta_as` is that encoding. `name` is the key names.Theta, which tells whether the input holds
    hexadecimal words. For bits and states, each coefficient becomes the nearest state.
    """
    if theta_as in ("bits", "states"):
        states = np.arange(Theta.real.min(), Theta.real.max() + 1)
        # `decode` gives the complex reflection coefficient of each state.
        reflections = codes.decode(torch.as_tensor(states), theta_as).numpy()
        rows = states[np.abs(settings[..., None] - reflections).argmin(-1)]
        # `forms` splits a name such as hex2:Pattern into [("hex2", "Pattern")], where 2 is the
        # number of bits for each element.
        hex_bits = [int(form.removeprefix("hex")) for form, _ in forms(name) if "hex" in form]
        if hex_bits:
            return hexadecimal_words(rows, *hex_bits)
    elif theta_as in ("degrees", "radians"):
        degrees = np.angle(settings.astype(complex), deg=True).round(4) % 360
        rows = degrees if theta_as == "degrees" else np.deg2rad(degrees)
    else:
        rows = np.real_if_close(settings.astype(complex).round(6) + 0)  # the sum turns −0 into 0
    return "".join(",".join(f"{value:.9g}" for value in row) + "\n" for row in rows)


def _variables(estimate: ChannelEstimate) -> dict[str, Any]:
    """Return the parts of the estimate under the names that `write_estimate` takes."""
    variables = {name: getattr(estimate, name) for name in _WRITTEN_FIELDS + _DRIFT_FIELDS}
    variables |= {"H": estimate.cascaded, "H_direct": estimate.direct}
    # `phase_known` is False if the channel is known only up to a complex factor.
    variables["phase_known"] = np.full(len(estimate.cascaded), estimate.phase_known)
    if (paths := estimate.paths) is not None:
        names = ("path_count", "path_gains", "path_irs", "path_ms", "path_bs")
        variables |= zip(names, paths, strict=True)  # `paths` unpacks to these five fields.
        variables |= {"path_delays": paths.delays, "path_curvatures": paths.curvatures}
        variables["path_panels"] = paths.panels
    if estimate.links is not None:
        variables["link_bs"], variables["link_ms"] = estimate.links
    # With wired groups or mutual coupling, the settings Θ are not diagonal, and the cascaded
    # channel H does not determine the received signal.
    if not estimate._wiring.is_diagonal:
        variables["terms_bs"], variables["terms_ms"] = _terms(estimate)
    return variables


def _terms(estimate: ChannelEstimate) -> list[np.ndarray]:
    """Return H_bs (n, [F], T, B, L) and H_ms (n, [F], T, L, M) of the estimate's T terms.

    Under a setting Θ, the channel through the surface is Σ_t H_bs[t]·Θ·H_ms[t]. The method `auto`
    blends several fits, and each gives one term, scaled by its weight. A term that is zero for
    every observation is left out, but one term is always kept.
    """
    pairs = estimate._summands  # a pair (H_bs, H_ms) for each term
    pairs = [pair for pair in pairs if pair.H_bs.any() and pair.H_ms.any()] or pairs[:1]
    return [torch.stack(links, -3).numpy() for links in zip(*pairs, strict=True)]


def _report(estimate: ChannelEstimate, output: str) -> str:
    """Return the message that says what was written, with the predicted NMSE."""
    count = len(estimate.cascaded)
    report = f"Wrote {count} channel{'s' * (count != 1)} to {output}"
    # `estimate.direct` (n, [F], B, M) is zero for an observation that has no direct path.
    if direct_count := sum(map(np.any, estimate.direct)):
        report += f", {direct_count} with a direct path"
    if estimate.predicted_nmse is not None and count:
        nmse_db = decibels(estimate.predicted_nmse.astype(float))
        report += f"; median predicted NMSE {np.median(nmse_db):.1f} dB"
        if count > 1:
            report += f", worst {nmse_db.max():.1f} dB"
    report += "; the common phase is unknown" * (not estimate.phase_known)
    if not estimate._wiring.is_diagonal:
        report += (
            "\nThese settings are not diagonal, so H does not give the channel. Under a matrix Q, "
            "the channel is H_direct plus the sum over t of terms_bs(t) * Q * terms_ms(t)"
        )
    return report
