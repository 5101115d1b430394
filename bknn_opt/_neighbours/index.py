"""Exact nearest points: by a sort, a k-d tree, or matrix products where a tree is slower."""

from __future__ import annotations

import time
from typing import Protocol

import numpy as np

from bknn_opt._compute.jit import inner_kernel, lean_kernel
from bknn_opt._compute.parallel import single_threaded_blas, spans
from bknn_opt._neighbours.tree import Tree

_FEW_PAIRS = 2**17  # below this, building a tree costs more than comparing every pair
_MANY_NEIGHBOURS = 8  # from this many on, it pays to bound the distances before filling the heaps
_FEW_COLUMNS = 7  # up to this, the tree wins on any data


class Index(Protocol):
    def query(self, at: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The distances and indices of the `width` points nearest to each row of `at`.

        Both have the shape (len(at), width), with the nearest point first.
        """


def build_index(points: np.ndarray, queries: np.ndarray) -> Index:
    """The quicker index for these queries. All are exact, so the choice changes no result."""
    if points.shape[1] == 1:
        return Line(points)
    if len(points) * len(queries) <= _FEW_PAIRS or len(queries) < 16 or not points.shape[1]:
        return Products(points)
    if points.shape[1] <= _FEW_COLUMNS:
        return Tree(points)
    # In many columns a tree is quick only if the data are clustered, so both are timed on a sample.
    sample = queries[:: 1 + len(queries) // 32].copy()
    tree = Tree(points)
    products = Products(points)
    width = min(8, len(points))
    with single_threaded_blas():
        products.query(sample[:1], width)  # loads the kernels
        tree.query(sample[:1], width)
        start = time.perf_counter()
        products.query(sample, width)
    now = time.perf_counter()
    deadline = now + (now - start)  # the tree may take as long as the products took
    for query in sample:
        tree.query(query[None], width)
        if time.perf_counter() > deadline:
            return products
    return tree


class Line:
    """In one column, the nearest points lie on either side of a place in the sorted order."""

    def __init__(self, points: np.ndarray) -> None:
        self._order = np.argsort(points[:, 0])
        self._sorted = points[self._order, 0]

    def query(self, at: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        distance = np.empty((len(at), width))
        nearest = np.empty((len(at), width), np.int64)
        places = self._sorted.searchsorted(at[:, 0])
        _walk_outwards(self._sorted, self._order, at[:, 0].copy(), places, distance, nearest)
        return distance, nearest


@lean_kernel
def _walk_outwards(
    line: np.ndarray,
    order: np.ndarray,
    at: np.ndarray,
    places: np.ndarray,
    distance: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """From each query's place in the sorted `line`, take the nearer point on either side."""
    for r in range(len(at)):
        left = places[r] - 1
        right = places[r]
        for c in range(distance.shape[1]):
            below = at[r] - line[left] if left >= 0 else np.inf
            above = line[right] - at[r] if right < len(line) else np.inf
            go_left = below <= above
            distance[r, c] = min(below, above)
            nearest[r, c] = order[left if go_left else right]
            left = left - go_left
            right = right + (not go_left)


class Products:
    """A brute-force search by matrix products, from |x - y|² = |x|² + |y|² - 2 x·y.

    The products are in single precision and give a lower bound on each squared distance. Only the
    points that this bound does not rule out are measured exactly.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._points = points
        self._right = np.ones((len(points), points.shape[1] + 1), np.float32)
        self._right[:, :-1] = points
        self._right[:, -1] = _shrunk_norms(points)

    def query(self, at: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        left = np.ones((len(at), at.shape[1] + 1), np.float32)
        left[:, :-1] = -2 * at
        norms = _shrunk_norms(at)
        squares = np.full((len(at), width), np.inf)
        nearest = np.zeros((len(at), width), np.int64)
        for r in spans(len(at), 256):
            for t in spans(len(self._points), max(1024, min(32 * width, 8192))):
                with np.errstate(invalid="ignore"):  # BLAS can raise the flag on lanes it discards
                    bounds = left[r] @ self._right[t].T
                if t.start == 0 and _MANY_NEIGHBOURS <= width < t.stop:
                    # Start each heap at an upper bound on the last neighbour's squared distance,
                    # so that few points enter it only to be pushed out again.
                    last = np.partition(bounds, width - 1, axis=1)[:, width - 1] + norms[r]
                    error = 4 * _relative_error(at) * (norms[r] + self._right[t, -1].max())
                    squares[r] = (last + error + 1e-30)[:, None]
                _offer(at[r], norms[r], self._points, t.start, bounds, squares[r], nearest[r])
        _sort_heaps(squares, nearest)
        return np.sqrt(squares), nearest


def _shrunk_norms(at: np.ndarray) -> np.ndarray:
    """|x|², lowered so that |x|² + |y|² - 2 x·y in float32 never exceeds the true square."""
    return np.einsum("ij,ij->i", at, at) * (1 - _relative_error(at))


def _relative_error(at: np.ndarray) -> float:
    """A bound on float32's error in a squared distance, as a share of |x|² + |y|²."""
    return (at.shape[1] + 8) * 2.0**-22


@inner_kernel
def squared_distance(one: np.ndarray, other: np.ndarray) -> float:
    square = 0.0
    for s in range(len(one)):
        square += (one[s] - other[s]) ** 2
    return square


@lean_kernel
def _offer(
    at: np.ndarray,
    norms: np.ndarray,
    points: np.ndarray,
    first: int,
    bounds: np.ndarray,
    squares: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Offer the points from `first` on to each query's max-heap of nearest points.

    `bounds[r, t] + norms[r]` is a lower bound on the squared distance from query r to point
    `first + t`. Blocks of 64 points are passed over if no bound in them is low enough.
    """
    for r in range(len(at)):
        for start in range(0, bounds.shape[1], 64):
            block = bounds[r, start : start + 64]
            limit = squares[r, 0] - norms[r]
            candidates = 0
            for t in range(len(block)):  # branch-free, so it vectorises
                candidates += block[t] <= limit
            if not candidates:
                continue
            for t in range(len(block)):
                if block[t] <= limit:
                    square = squared_distance(at[r], points[first + start + t])
                    if square < squares[r, 0]:
                        _replace_top(squares[r], nearest[r], square, first + start + t)


@inner_kernel
def _replace_top(keys: np.ndarray, items: np.ndarray, key: float, item: int) -> None:
    """Replace the largest entry of a max-heap, and sift the new one down to its place."""
    at = 0
    child = 1
    while child < len(keys):
        if child + 1 < len(keys) and keys[child + 1] > keys[child]:
            child += 1
        if keys[child] <= key:
            break
        keys[at] = keys[child]
        items[at] = items[child]
        at = child
        child = 2 * child + 1
    keys[at] = key
    items[at] = item


@lean_kernel
def _sort_heaps(keys: np.ndarray, items: np.ndarray) -> None:
    """Turn each row's max-heap into ascending order (heapsort)."""
    for r in range(len(keys)):
        for end in range(keys.shape[1] - 1, 0, -1):
            key = keys[r, end]
            item = items[r, end]
            keys[r, end] = keys[r, 0]
            items[r, end] = items[r, 0]
            _replace_top(keys[r, :end], items[r, :end], key, item)
