"""Sparse matrices in NumPy alone, since SciPy would double a short solve's start-up."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fdloc.runtime.arrays import Array


class Entries(NamedTuple):
    """Square matrices with one symmetric pattern. `values` has the pattern along its last axis."""

    size: int
    rows: Array
    columns: Array
    values: Array

    def dense(self) -> Array:
        """The matrices along the last two axes."""
        result = np.zeros((*self.values.shape[:-1], self.size, self.size))
        result[..., self.rows, self.columns] = self.values
        return result

    def sparse(self, *which: int) -> Any:
        """One of the matrices in SciPy's CSR format."""
        from scipy.sparse import csr_array

        return csr_array((self.values[which], (self.rows, self.columns)), (self.size,) * 2)

    def among(self, kept: Array) -> "Entries":
        """The rows and columns with these numbers."""
        numbers = np.full(self.size, -1)
        numbers[kept] = np.arange(len(kept))
        rows, columns = numbers[self.rows], numbers[self.columns]
        own = (rows >= 0) & (columns >= 0)
        return Entries(len(kept), rows[own], columns[own], self.values[..., own])

    def groups(self, links: Array) -> Iterator[tuple[Array, "Entries"]]:
        """The sets of rows that the marked entries connect, each with the entries `among` them."""
        labels, ends = np.arange(self.size), np.array([self.rows[links], self.columns[links]])
        while (labels[ends[0]] != labels[ends[1]]).any():
            np.minimum.at(labels, labels[ends].ravel(), labels[ends[::-1]].ravel())
            while (labels != labels[labels]).any():
                labels = labels[labels]
        order = np.argsort(labels, kind="stable")
        starts = labels[order].searchsorted(firsts := np.append(np.unique(labels), self.size))
        numbers = np.empty(self.size, int)
        numbers[order] = np.arange(self.size) - starts[:-1].repeat(np.diff(starts))
        inner = np.flatnonzero(labels[self.rows] == labels[self.columns])
        inner = inner[np.argsort(labels[self.rows[inner]], kind="stable")]
        bounds = np.transpose([starts, labels[self.rows[inner]].searchsorted(firsts)]).tolist()
        for (a, i), (b, j) in itertools.pairwise(bounds):
            rows, columns = numbers[self.rows[own := inner[i:j]]], numbers[self.columns[own]]
            yield order[a:b], Entries(b - a, rows, columns, self.values[..., own])
