"""Some events or selection terms on one lattice, and their sums for a batch of points."""

import numpy as np

from siren_dist.constants import Array
from siren_dist.inference.lattice import sums
from siren_dist.inference.lattice.drift import interpolation, node_places, node_redshifts, nodes_read
from siren_dist.inference.lattice.geometry import Lattice, mass_law
from siren_dist.inference.lattice.mass_tables import tabulate
from siren_dist.inference.lattice.points import LatticeSelection, WeightedPoints
from siren_dist.inference.lattice.redshifts import Redshifts
from siren_dist.inference.lattice.tiles import join
from siren_dist.inference.lattice.weights import point_weights, table_weights
from siren_dist.inference.model import Hypermodel


class Layer:
    """`members` are events and selection terms, by the numbers that the likelihood knows them by."""

    def __init__(self, members: dict[int, LatticeSelection], model: Hypermodel, lattice: Lattice) -> None:
        self.law, self.lattice, self.numbers = mass_law(model), lattice, np.array(list(members))
        parts, self._log_scales = [], np.empty(len(members))
        for owner, each in enumerate(members.values()):
            if isinstance(each, WeightedPoints):
                tiles, self._log_scales[owner] = point_weights(each, lattice, owner)
            else:
                tiles, self._log_scales[owner] = table_weights(each, model, lattice, owner)
            parts.append(tiles)
        self.tiles = join(parts)
        self._nodes, self._slabs = sums.slabs_of(self.tiles)

    def log_sums(self, redshifts: Redshifts, wanted: np.ndarray, norm: Array | None = None) -> tuple[Array, Array]:
        """ln of the sum (member, point) of each member that is `wanted`, and the mass law's norm (point, redshift).

        If that norm is given, the law is tabulated only at the masses and the redshifts that the members reach.
        """
        log_stretch, log_density, cell = self.lattice.at_nodes[:, self._nodes]
        terms = redshifts.seen_at(self.lattice.log_distances[self._nodes], cell)
        seen, step, steps = np.array([x.log_stretch for x in terms]), self.lattice.mass_step, self.lattice.drift_steps
        shifts, places, z, log_heaviest = seen - log_stretch, node_places(seen, steps), node_redshifts(steps), np.inf
        if norm is not None:
            read, log_heaviest = nodes_read(places, steps), np.max(self._slabs.highest * step - shifts)
            places, z = places - read.start, z[read]
            if (nodes := norm.shape[1]) > 1:
                norm = np.exp(np.log(norm) @ interpolation(node_places(np.log1p(z), nodes - 1), nodes).T)
        table = tabulate(self.law, redshifts.values, step / 2, z, log_heaviest, norm)
        law, add = table.sharpened(), sums.add_paired if table.is_paired else sums.add_general
        starts, rows = range(0, len(table.norm), sums.LANES), np.where(wanted, wanted.cumsum() - 1, -1)
        totals = [np.zeros((wanted.sum(), min(sums.LANES, len(table.norm) - start))) for start in starts]
        for mergers, shift, place in zip(terms, shifts, places, strict=True):
            offsets, factors = -shift / table.step - table.first, mergers.density * np.exp(-log_density)
            for start, total in zip(starts, totals, strict=True):
                lanes = slice(start, start + sums.LANES)
                batch = sums.Batch(offsets[lanes], place[lanes], factors[lanes], rows)
                add(self.tiles, self._slabs, batch, total, *(each[lanes] for each in law))
        # Beside an edge of the law, the sum of an event that lies outside it may come out below zero.
        with np.errstate(divide="ignore"):
            return np.log(np.fmax(np.hstack(totals), 0.0)) + self._log_scales[wanted, None], table.norm
