"""The surface of a simulation: where its elements lie, how they are wired, and its settings.

`Surface` also records whether the pilots and the combiner change with the setting, since methods
accept or refuse such a schedule in the same way as a kind of surface.

`__init__.py` defines the axes and the keys. A load is the circuit that terminates an element, and
Theta holds the loads' reflection coefficients. As a matrix Φ, these are diagonal, or have blocks of
G elements that are wired together. Without mutual coupling, Θ_k is Φ. With the scattering matrix S
between the elements, it is the full matrix (I − Φ·S)⁻¹·Φ. A `Wiring` holds G as `group_size` and S
as `coupling`, each of which is None if it does not apply. It `is_diagonal` if neither applies.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from krosbl_torch.core.errors import (
    KroSBLError,
    require,
    require_choice,
    require_count,
    require_memory,
)
from krosbl_torch.core.streams import normal, uniform
from krosbl_torch.physics.arrays import Array, Arrays, layout_argument_name, phasor
from krosbl_torch.physics.layouts import Layout, shapes_or_layouts
from krosbl_torch.physics.link import Links, receive
from krosbl_torch.physics.schedule import PER_SETTING, PER_SETTING_ARGUMENTS
from krosbl_torch.physics.wiring import MATRICES, Wiring, check_coupling

# These keys give an array by the positions of its elements, or the surface as separate panels.
LAYOUT_KEYS = ("irs_positions", "ms_positions", "bs_positions", "irs_panels")
SCHEDULE_KEYS = ("x_as", "combiner_as")  # These make the pilots and the combiner change.
# These values of a scenario's keys describe an ordinary surface: uniform arrays, diagonal settings,
# no coupling, an unknown H_bs, and the same pilots and combiner under every setting.
ORDINARY = {"group_size": 1, "known_station": False, "mutual_coupling": None}
ORDINARY |= dict.fromkeys(LAYOUT_KEYS + SCHEDULE_KEYS)
ISOTROPIC = "isotropic"  # This value of `mutual_coupling` selects `_isotropic_scattering`.
# To save memory, all channels of a draw share their non-diagonal settings if the K_I matrices Θ_k
# of one channel have more than this many entries, which take 256 KiB. A smaller value saves more
# memory, but gives more draws only one set of settings.
_MOST_UNSHARED_ENTRIES = 2**14

# This maps a scenario's key to the argument of `estimate_channel`, where their names differ. The
# values are the texts by which a method lists the arguments that it supports, such as
# 'theta_as="matrices"' and 'x_as="per_setting"'.
_ARGUMENTS = {"group_size": f'theta_as="{MATRICES}"', "known_station": "H_bs"}
_ARGUMENTS |= dict(zip(SCHEDULE_KEYS, PER_SETTING_ARGUMENTS, strict=True))


@dataclass(frozen=True, eq=False)
class Surface:
    """A simulation's arrays, wiring and schedule, and whether methods are given its H_bs."""

    arrays: Arrays
    wiring: Wiring
    known_station: bool
    schedule_keys: list[str]  # those of `SCHEDULE_KEYS` that are "per_setting"

    @staticmethod
    def of(
        arrays: Arrays,
        group_size: Any,
        mutual_coupling: Any,
        known_station: Any,
        x_as: Any = None,
        combiner_as: Any = None,
    ) -> "Surface":
        """Check the keys of a scenario that describe its surface, and return that surface."""
        L = arrays.irs.size
        require_count("group_size", group_size)
        require(
            L % group_size == 0,
            f"group_size must divide the number of elements, but they are {group_size} and {L}",
        )
        require(
            isinstance(known_station, bool | np.bool_),
            f"known_station must be true or false, not {known_station!r}",
        )
        require(
            len(arrays.irs.panels) == 1 or (group_size == 1 and mutual_coupling is None),
            "irs_panels cannot be combined with group_size or mutual_coupling, whose settings "
            "could join two panels",
        )
        S = None if mutual_coupling is None else _scattering(mutual_coupling, arrays.irs)
        wiring = Wiring(None if group_size == 1 else int(group_size), S)
        given = zip(SCHEDULE_KEYS, (x_as, combiner_as), strict=True)
        schedule = {key: value for key, value in given if value is not None}
        for key, value in schedule.items():
            require_choice(key, value, (PER_SETTING,))
        return Surface(arrays, wiring, bool(known_station), list(schedule))

    @property
    def wiring_keys(self) -> list[str]:
        """The scenario's keys that make Θ non-diagonal on this surface."""
        values = {"group_size": self.wiring.group_size, "mutual_coupling": self.wiring.coupling}
        return [key for key, value in values.items() if value is not None]

    @property
    def layout_keys(self) -> list[str]:
        """The keys of the scenario that put elements off a uniform lattice."""
        named = self.arrays._asdict().items()
        # `layout_argument_name` returns "irs_panels", or the array's name followed by "_positions".
        return [layout_argument_name(name, array) for name, array in named if not array.is_lattice]

    @property
    def keys(self) -> list[str]:
        """All the keys of the scenario in which this surface differs from an ordinary one."""
        known = ["known_station"] if self.known_station else []
        return self.layout_keys + self.wiring_keys + known + self.schedule_keys

    @property
    def keys_against_a_design(self) -> list[str]:
        """The scenario's keys that rule out a design.

        A design is one X and one set of diagonal settings, which are sent in place of random ones.
        """
        return self.wiring_keys + [key for key in self.schedule_keys if key == "x_as"]

    @property
    def load_scale(self) -> float:
        """The factor by which drawn settings, of modulus 1/√L, are multiplied before they are sent.

        It is √L under coupling and 1 otherwise. The strength of coupling depends on the loads'
        modulus, so coupled loads must have the modulus 1 of lossless ones.
        """
        return 1.0 if self.wiring.coupling is None else math.sqrt(self.arrays.irs.size)

    def refused(self, serves: Collection[str]) -> list[str]:
        """Return those of `keys` that a method does not support.

        `serves` names the arguments of `estimate_channel` that the method supports.
        """
        return [key for key in self.keys if _ARGUMENTS.get(key, key) not in serves]

    def wiring_keywords(self, H_bs: Tensor) -> dict[str, Any]:
        """Return the keywords of `estimate_channel` for the wiring, and for H_bs if it is known."""
        # `theta_as` says what Theta holds: "matrices" for blocks, or "coefficients" for diagonal
        # loads. The second is needed under coupling, where `estimate_channel` would otherwise
        # refuse on-off loads, whose values 0 and 1 could be bits that select an element's state.
        diagonal_theta_as = None if self.wiring.coupling is None else "coefficients"
        keywords = {
            "theta_as": diagonal_theta_as if self.wiring.group_size is None else MATRICES,
            "mutual_coupling": self.wiring.coupling,
            "H_bs": H_bs if self.known_station else None,
        }
        return {name: value for name, value in keywords.items() if value is not None}

    def schedule_keywords(self) -> dict[str, Any]:
        """Return the keywords of `estimate_channel` that say what changes with the setting."""
        return dict.fromkeys(self.schedule_keys, PER_SETTING)

    def array_keywords(self) -> dict[str, Any]:
        """Return the keywords of `estimate_channel` that describe the three arrays.

        Each array gets one of the keywords that end in _shape, _positions or _panels. `spacing`
        lists the spacings of all three.
        """
        keywords: dict[str, Any] = {"spacing": []}
        for name, array in self.arrays._asdict().items():
            # An array without separate panels counts as its own only panel.
            descriptions = [_shape_or_positions(panel) for panel in array.panels]
            key = f"{name}_shape" if array.is_lattice else layout_argument_name(name, array)
            keywords[key] = descriptions if len(descriptions) > 1 else descriptions[0]
            # An array that is given by positions needs no spacing, so it gets the default.
            spacings = (panel.spacing for panel in array.panels if panel.is_lattice)
            keywords["spacing"].append(next(spacings, 0.5))
        return keywords

    def settings(self, diagonal: Tensor, generator: Generator) -> Tensor:
        """Return the settings (n, L, [G,] K_I) of a draw, given `diagonal` ones (n, L, K_I).

        With groups, the diagonal settings are replaced by random unitary, symmetric blocks divided
        by √L, which have the same energy. If the Θ_k are not diagonal and exceed
        `_MOST_UNSHARED_ENTRIES`, all n channels get the first channel's settings.
        """
        count, L, K_I = diagonal.shape
        G = self.wiring.group_size
        if self.wiring.is_diagonal:
            return diagonal
        # Each row of Θ_k has G nonzero entries, or L under coupling.
        columns = L if G is None or self.wiring.coupling is not None else G
        distinct_count = count if L * columns * K_I <= _MOST_UNSHARED_ENTRIES else 1
        if G is None:
            Theta = diagonal[:distinct_count]
        else:
            Theta = _blocks(generator, distinct_count, L, G, K_I) / math.sqrt(L)
        return Theta.expand(count, *Theta.shape[1:])

    def random_loads(self, count: int, generator: Generator) -> Tensor:
        """Draw `count` lossless settings (L, [G,] count): random phases, or random blocks."""
        L, G = self.arrays.irs.size, self.wiring.group_size
        if G is None:
            return phasor(2 * math.pi * uniform(generator, L, count))
        return _blocks(generator, 1, L, G, count)[0]

    def as_sent(self, Theta: Tensor) -> Tensor:
        """Multiply a draw's settings (n, L, [G,] K_I) by `load_scale`.

        Settings that all n channels share are not copied.
        """
        if self.wiring.coupling is None:
            return Theta
        return (self.load_scale * distinct(Theta)).expand_as(Theta)

    def receive(self, links: Links, X: Tensor, Theta: Tensor) -> Tensor:
        """Return the noiseless Y (n, [F,] K_I, B, K_P).

        X is (n, [K_I,] M, K_P), and Theta (n, L, [G,] K_I) is the result of `as_sent`. The links
        are H_bs (n, [F,] B, L) and H_ms (n, [F,] L, M), with the axis F only over a band.
        """
        # These are the entries (n or 1, L·G, K_I) of the blocks of Θ_k, or all L² under coupling.
        entries = Theta if self.wiring.is_diagonal else self.wiring.entries(distinct(Theta))
        if links.H_bs.ndim == 4:  # All subcarriers have the same pilots and settings.
            X, entries = X.unsqueeze(1), entries.unsqueeze(1)
        # `Links.under` returns H_bs·Θ_k·H_ms for each k. If all settings share X, multiplying H_ms
        # by X first gives the received signal directly.
        if "x_as" in self.schedule_keys:
            return links.under(entries) @ X
        if self.wiring.is_diagonal:  # The function `receive` gives H_bs·diag(θ_k)·H_ms·X.
            return receive(links.H_bs, links.H_ms, X, entries)
        return Links(links.H_bs, links.H_ms @ X).under(entries)


def distinct(tensor: Tensor) -> Tensor:
    """Return a batch (n, …) as (1, …) if it was expanded from one member, and else unchanged."""
    return tensor[:1] if tensor.stride(0) == 0 else tensor


def shapes_of(shapes: Sequence[Any], spacing: Any, keys: Mapping[str, Any]) -> list[Any]:
    """Return what describes the IRS, the MS and the BS, for `Arrays.of`.

    Each array gets its entry of the three `shapes`, unless `keys` gives its positions or panels. It
    then gets the `Array` that those describe.
    """
    *positions, panels = (keys.get(key) for key in LAYOUT_KEYS)
    # With no shapes given, each entry is the `Array` of the positions or panels, or else None.
    layouts = shapes_or_layouts([None] * 3, positions, panels, spacing)
    return [
        shape if layout is None else layout for shape, layout in zip(shapes, layouts, strict=True)
    ]


def _shape_or_positions(array: Array) -> Any:
    """Return the shape of a uniform array, or the positions (elements, D) of a `Layout`."""
    if isinstance(array, Layout):
        return torch.tensor(array.positions, dtype=torch.float64)
    return array.shape


def _scattering(given: Any, array: Array) -> Tensor:
    """Return the scattering matrix (L, L) that the key `mutual_coupling` describes."""
    if isinstance(given, str):
        require(
            given == ISOTROPIC,
            f'mutual_coupling must be "{ISOTROPIC}" or a scattering matrix (L, L), not {given!r}',
        )
        return _isotropic_scattering(array)
    if isinstance(given, Sequence):  # a config holds complex numbers as text, such as 0.1-0.2j
        try:
            given = np.array(given, dtype=complex)
        except (TypeError, ValueError):
            raise KroSBLError(
                "mutual_coupling must hold L rows of L numbers each, such as 0.1-0.2j"
            ) from None
    return check_coupling(given, array.size, torch.device("cpu")).detach().to(torch.complex128)


def _isotropic_scattering(array: Array) -> Tensor:
    """Return the scattering matrix S = (Z + I)⁻¹·(Z − I) (L, L) of matched isotropic elements.

    The impedances Z are relative to an element's self-impedance. Two elements that are d
    wavelengths apart have the mutual impedance j·exp(−j2πd)/(2πd).
    """
    L = array.size
    require_memory(6 * 16 * L * L, f"the coupling of {L} elements", "use a smaller surface")
    eye = torch.eye(L, dtype=torch.float64)
    # The positions (L, D) are in wavelengths. The argument of `indices` only sets their dtype.
    positions = array.indices(eye) * eye.new_tensor(array.spacings)
    phases = 2 * math.pi * (positions.unsqueeze(1) - positions).norm(dim=2)
    # Adding `eye` avoids a division by zero on the diagonal, where Z is 1.
    Z = torch.where(eye > 0, 1, 1j * phasor(-phases) / (phases + eye))
    return torch.linalg.solve(Z + eye, Z - eye)


def _blocks(generator: Generator, count: int, L: int, G: int, K: int) -> Tensor:
    """Draw K settings (count, L, G, K) of G×G blocks, stacked along the axis L.

    The blocks are unitary and symmetric, as those of a lossless, reciprocal network are. Each is
    Q·Qᵀ for a uniformly distributed unitary Q.
    """
    require_memory(
        4 * 16 * count * K * L * G,
        f"{count * K} settings of {L} elements in groups of {G}",
        "use a smaller group_size, or fewer settings",
    )
    Q, R = torch.linalg.qr(normal(generator, count, K, L // G, G, G, is_complex=True))
    # Q is uniformly distributed only once the phases of R's diagonal are moved into it.
    Q = Q * R.diagonal(0, -2, -1).sgn().unsqueeze(-2)
    return (Q @ Q.mT).flatten(2, 3).movedim(1, -1).contiguous()
