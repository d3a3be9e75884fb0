"""The path methods: each makes a first pass, on which the link's kind is decided, and finishes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from krosbl_torch.paths import fits, forecast, stacks, structures
from krosbl_torch.paths import links as two
from krosbl_torch.paths.fits import Fit
from krosbl_torch.paths.forecast import AMPLE, has_few_pilots
from krosbl_torch.paths.links import BOTH, STATION, USER, Link, Links
from krosbl_torch.paths.network import PathNetwork
from krosbl_torch.paths.persistence import deepened, for_users, from_rival_starts
from krosbl_torch.paths.sounding import Sounding

_DOUBTFUL = 0.03  # a forecast past which the layers may have started from a wrong path
# Where pilots are this scant, a check that raises the error so many times, and the forecast past
# so much, may itself have been misled by the paths that it started from.
_SCANT, _REFUTED, _SUSPECT = 1.1, 5.0, 0.01


class Pursuit:
    """Free paths, grown from nothing."""

    sides: Sequence[int] = ()

    def first_pass(self, sounding: Sounding) -> None:
        return None

    def finish(self, sounding: Sounding, noise_var: Tensor, links: Links | None) -> Fit:
        free = structures.free_paths
        return forecast.checked(sounding, free(sounding), noise_var, lambda _, seen: free(seen))


@dataclass(frozen=True)
class Layers:
    """The two-link layers.

    Args:
        thorough: follow them with as much more work as each channel needs, and with their rivals.
        station: gives a station's link that is known, and stays as it is.
    """

    network: PathNetwork
    thorough: bool = False
    station: Callable[[Sounding], Link] | None = None

    @property
    def sides(self) -> Sequence[int]:
        return BOTH if self.station is None else (USER,)

    def first_pass(self, sounding: Sounding) -> Links:
        start = self.station and two.with_new_users(sounding, self.station(sounding))
        return two.pruned(sounding, self.network(sounding, start, self.sides), self.sides)

    def finish(self, sounding: Sounding, noise_var: Tensor, links: Links | None) -> Fit:
        """`noise_var` (...) is the most that the noise variance can be."""
        assert links is not None
        if self.thorough and self.station is None and sounding.users == 1:
            return self._against_rivals(sounding, noise_var, links)
        if self.thorough:
            links = for_users(sounding, self.network, links, self.sides)
        fit = fits.of_links(sounding, links, self.sides)
        checked = self._checked(sounding, noise_var, links, fit)
        if self.thorough or self.station is not None or sounding.users > 1:
            return checked
        return checked._replace(error=self._checked_afresh(sounding, noise_var, fit, checked))

    def _against_rivals(self, sounding: Sounding, noise_var: Tensor, links: Links) -> Fit:
        # With one antenna at each end every channel is tied, and two links only repeat its paths.
        scalar = not sounding.band and all(end.sensing.shape[-1] == 1 for end in sounding.ends)
        links = links if scalar else deepened(sounding, self.network, links)
        slack = structures.slack(links)
        fit, tied = structures.or_tied(sounding, fits.of_links(sounding, links), noise_var, slack)
        unchecked, fit = fit.error, self._checked(sounding, noise_var, links, fit, tied)
        lost = (forecast.predicted_nmse(fit) > _DOUBTFUL) & (fit.error > 2 * unchecked)
        lost = lost & has_few_pilots(sounding, fit, AMPLE)

        def restarted(rows: Tensor, some: Sounding) -> Fit:
            again = from_rival_starts(some, self.network, two.start(some))
            again = deepened(some, self.network, again)
            return self._checked(some, noise_var[rows], again, fits.of_links(some, again))

        fit, _ = structures.or_else(sounding, fit, lost, restarted, lead=1.0)
        fit = structures.or_free(sounding, fit, noise_var, lost, slack)
        return structures.with_diffuse(sounding, fit, noise_var)

    def _checked(
        self,
        sounding: Sounding,
        noise_var: Tensor,
        links: Links,
        fit: Fit,
        exempt: Tensor | None = None,
    ) -> Fit:
        """Check each user alone, by fitting again from the links' two strongest paths, so that no
        new start can go wrong. A station that serves several users is taken as known."""
        groups, users = sounding.y.shape[:2]
        sides = self.sides if users == 1 else (USER,)
        with torch.no_grad():
            alone, each, own, noise_var = stacks.ungrouped(
                (sounding, links, fit, noise_var), groups, users
            )

            def refit(rows: Tensor, seen: Sounding) -> Fit:
                old = stacks.take(each, rows)
                station = two.strongest(seen, old, STATION, 2) if STATION in sides else old.station
                new = Links(two.strongest(seen, old, USER, 2), station, old.level)
                for layer in self.network.stack[2:] or self.network.stack:
                    new = layer(seen, new, sides)
                new = two.pruned(seen, new, sides)
                new = deepened(seen, self.network, new, sides, rounds=2) if self.thorough else new
                return fits.of_links(seen, new, sides)

            error = forecast.checked(alone, own, noise_var, refit, exempt).error
        return fit._replace(error=error.view_as(fit.error))

    @torch.no_grad()
    def _checked_afresh(self, sounding: Sounding, noise_var: Tensor, fit: Fit, old: Fit) -> Tensor:
        """Return the `old` check's error (...), raised where a fit from nothing finds more.

        That check starts from paths that were chosen with the held-out settings in view. With
        very few settings it tends to repeat a wrong fit, which no rival start has challenged.
        """
        suspect = (forecast.predicted_nmse(old) > _SUSPECT) & (old.error > _REFUTED * fit.error)
        rows = (suspect & has_few_pilots(sounding, fit, _SCANT)).flatten().nonzero().flatten()
        if not len(rows):
            return old.error
        some, own, noise_var, error = stacks.take((sounding, fit, noise_var, old.error), rows)
        new = forecast.checked(
            some, own, noise_var, lambda _, seen: fits.of_links(seen, self.first_pass(seen))
        )
        return stacks.put(old.error, rows, new.error.maximum(error))


Solver = Pursuit | Layers
