"""The positive function φ of the local count, which no rank holds on the whole box."""

import itertools
import zlib
from collections import OrderedDict

import numpy as np

from fdloc.geometry.windows import Window, overlaps
from fdloc.localization.screening.envelope import TiledSweeps
from fdloc.operators.stencil.subdomain import BoxSubdomain
from fdloc.runtime.arrays import Array

_CACHE_BYTES = 3 * 2**27  # which hold the three rows of tiles in use, for 65,536² cells


class Irreproducible(Exception):
    """Two processors have rounded a tile's sweeps differently, so they have no common φ."""


class Phi:
    """The envelope at an energy, as the least of its values on the padded tiles that hold a cell.

    No Jacobi step raises that minimum. A tile is swept when it is needed, and again if it has left
    the cache.

    Attributes
    ----------
    checksums
        For each tile that is known to have been swept, the checksum of its values.
    """

    def __init__(self, subdomain: BoxSubdomain, tiles: TiledSweeps, energy: float) -> None:
        self._period = subdomain.cell_period
        self._tiles = tiles
        self._energy = energy
        self._cache: OrderedDict[Window, tuple[Window, Array]] = OrderedDict()
        self._cached_bytes = 0
        self.checksums: dict[Window, int] = {}

    def on(self, window: Window) -> Array:
        """φ on the cells of a window, which may run past a seam. It is 1 beyond a wall."""
        result = np.ones([len(cells) for cells in window], np.float32)
        for tile in itertools.product(*self._tiles.reaching(window)):
            padded, values = self._swept(tile)
            for here, there in overlaps(window, padded, self._period):
                np.minimum(result[here], values[there], out=result[here])
        return result

    def confirm(self, tile: Window, checksum: int) -> None:
        """Note the checksum of a tile's values, which must equal any that is known."""
        if self.checksums.setdefault(tile, checksum) != checksum:
            raise Irreproducible

    def _swept(self, tile: Window) -> tuple[Window, Array]:
        if tile in self._cache:
            self._cache.move_to_end(tile)
            return self._cache[tile]
        padded, values = self._tiles.on_padded(tile, self._energy, outside=1.0)
        self.confirm(tile, zlib.crc32(values.data))
        while self._cache and self._cached_bytes + values.nbytes > _CACHE_BYTES:
            _, (_, oldest) = self._cache.popitem(last=False)
            self._cached_bytes -= oldest.nbytes
        self._cache[tile] = padded, values
        self._cached_bytes += values.nbytes
        return padded, values
