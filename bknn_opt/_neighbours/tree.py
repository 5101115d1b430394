"""An exact k-d tree for many queries in spatial order.

It is several times quicker here than SciPy's: a leaf's points are measured together in vector
registers, every node has a tight bounding box, and each query starts with a search radius taken
from the neighbours of the query before it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import inner_kernel, kernel

_LEAF = 128  # the most points in a leaf
_UNROLLED = 7  # up to this many columns, the search is compiled for their exact number
_SAMPLE = 32  # the points from which a node's cut is chosen


class Nodes(NamedTuple):
    points: np.ndarray  # (p, n) sorted so that each node's points are adjacent
    numbers: np.ndarray  # (n,) each point's index in the array that the tree was built from
    links: np.ndarray  # (nodes, 3) first point, one past the last, and first child (0 for a leaf)
    boxes: np.ndarray  # (nodes, 2, p) lowest and highest coordinates
    depth: int


class Tree:
    def __init__(self, points: np.ndarray) -> None:
        n, p = points.shape
        # Sized for the worst case: the system provides memory only once it is written to.
        links = np.empty((2 * n, 3), np.int64)
        boxes = np.empty((2 * n, 2, p))
        rows = points.copy()
        numbers = np.arange(n)
        used, depth = _build(rows, numbers, links, boxes)
        self._nodes = Nodes(rows.T.copy(), numbers, links[:used].copy(), boxes[:used].copy(), depth)

    def query(self, at: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        squares = np.empty((len(at), width))
        places = np.empty((len(at), width), np.int64)
        # A tuple's length is known when compiling, so the loops over few columns are unrolled.
        columns = (0,) * at.shape[1] if at.shape[1] <= _UNROLLED else ()
        _query(self._nodes, columns, np.ascontiguousarray(at), squares, places)
        return np.sqrt(squares, out=squares), places


@kernel
def _build(
    rows: np.ndarray, numbers: np.ndarray, links: np.ndarray, boxes: np.ndarray
) -> tuple[int, int]:
    """Split nodes until all are leaves, reordering `rows` and `numbers` and filling the rest.

    Returns the number of nodes and the tree's depth.
    """
    links[0, 0] = 0
    links[0, 1] = len(rows)
    used = 1
    waiting = [(0, 1)]
    depth = 0
    while waiting:
        node, level = waiting.pop()
        start = links[node, 0]
        stop = links[node, 1]
        links[node, 2] = 0
        depth = max(depth, level)
        if stop - start <= _LEAF:
            continue
        column, cut = _choose_cut(rows, start, stop)
        middle = _partition(rows, numbers, start, stop, column, cut)
        if not start < middle < stop:  # all on one side, so halve the node as it stands
            middle = (start + stop) // 2
        links[node, 2] = used
        links[used, 0] = start
        links[used, 1] = middle
        links[used + 1, 0] = middle
        links[used + 1, 1] = stop
        waiting.append((used + 1, level + 1))
        waiting.append((used, level + 1))
        used += 2
    _fill_boxes(rows, links, boxes, used)
    return used, depth


@inner_kernel
def _choose_cut(rows: np.ndarray, start: int, stop: int) -> tuple[int, float]:
    """The column in which a sample of a node's points is most spread out, and its mean there."""
    column = 0
    widest = -1.0
    cut = 0.0
    stride = (stop - start) // _SAMPLE
    for s in range(rows.shape[1]):
        mean = 0.0
        spread = 0.0
        for t in range(_SAMPLE):
            mean += rows[start + t * stride, s] / _SAMPLE
        for t in range(_SAMPLE):
            spread += abs(rows[start + t * stride, s] - mean)
        if spread > widest:
            column = s
            widest = spread
            cut = mean
    return column, cut


@inner_kernel
def _partition(
    rows: np.ndarray, numbers: np.ndarray, start: int, stop: int, column: int, cut: float
) -> int:
    """Move a node's points below `cut` to its front, and return where the others begin."""
    middle = start
    last = stop - 1
    while middle <= last:
        if rows[middle, column] < cut:
            middle += 1
        elif not rows[last, column] < cut:  # not >=, which would loop for ever on a NaN
            last -= 1
        else:
            numbers[middle], numbers[last] = numbers[last], numbers[middle]
            for s in range(rows.shape[1]):
                rows[middle, s], rows[last, s] = rows[last, s], rows[middle, s]
    return middle


@inner_kernel
def _fill_boxes(rows: np.ndarray, links: np.ndarray, boxes: np.ndarray, n_nodes: int) -> None:
    """Each node's bounding box. Going backwards reaches children before their parent."""
    for node in range(n_nodes - 1, -1, -1):
        child = links[node, 2]
        for s in range(rows.shape[1]):
            low = np.inf
            high = -np.inf
            if child:
                for t in range(child, child + 2):
                    low = min(low, boxes[t, 0, s])
                    high = max(high, boxes[t, 1, s])
            else:
                for t in range(links[node, 0], links[node, 1]):
                    low = min(low, rows[t, s])
                    high = max(high, rows[t, s])
            boxes[node, 0, s] = low
            boxes[node, 1, s] = high


@kernel
def _query(
    nodes: Nodes, columns: tuple[int, ...], at: np.ndarray, squares: np.ndarray, places: np.ndarray
) -> None:
    """Fill `squares` and `places` with the squared distances and indices of the nearest points."""
    stack = np.empty(nodes.depth + 1, np.int64)
    bounds = np.empty(nodes.depth + 1)
    leaf = np.empty(_LEAF)
    candidates = np.empty(_LEAF + 1, np.int64)
    for r in range(len(at)):
        ceiling = np.inf
        if r > 0:
            # The previous query's neighbours are enough to fill this one's list, so no point
            # beyond the farthest of them is needed.
            ceiling = 0.0
            for c in range(places.shape[1]):
                square = 0.0
                for s in range(at.shape[1]):
                    square += (nodes.points[s, places[r - 1, c]] - at[r, s]) ** 2
                ceiling = max(ceiling, square * (1 + 1e-12) + 1e-300)
        _search(
            nodes,
            len(columns) or at.shape[1],
            at[r],
            ceiling,
            squares[r],
            places[r],
            stack,
            bounds,
            leaf,
            candidates,
        )
    for r in range(len(at)):
        for c in range(places.shape[1]):
            places[r, c] = nodes.numbers[places[r, c]]


@inner_kernel
def _search(
    nodes: Nodes,
    p: int,
    at: np.ndarray,
    ceiling: float,
    squares: np.ndarray,
    places: np.ndarray,
    stack: np.ndarray,
    bounds: np.ndarray,
    leaf: np.ndarray,
    candidates: np.ndarray,
) -> None:
    """One query, depth first with the nearer child first. The best points so far are kept sorted.

    `ceiling` is the largest squared distance still of interest. The last four arguments are
    scratch space.
    """
    stack[0] = 0
    bounds[0] = 0.0
    top = 1
    found = 0
    while top:
        top -= 1
        node = stack[top]
        if bounds[top] > ceiling:
            continue
        child = nodes.links[node, 2]
        if child:
            one = _to_box(nodes.boxes, child, p, at)
            other = _to_box(nodes.boxes, child + 1, p, at)
            stack[top] = child + (one < other)
            bounds[top] = max(one, other)
            stack[top + 1] = child + (one >= other)
            bounds[top + 1] = min(one, other)
            top += 2
            continue
        start = nodes.links[node, 0]
        count = 0
        near = 0
        size = np.uint64(nodes.links[node, 1] - start)
        first = np.uint64(start)
        # Unsigned indices need no check for negative values, so this loop vectorises.
        for t in range(size):
            square = 0.0
            for s in range(p):
                square += (nodes.points[s, first + t] - at[s]) ** 2
            leaf[t] = square
            near += square <= ceiling
        if not near:
            continue
        # List the candidates without a branch, which the CPU would often mispredict.
        for t in range(size):
            candidates[np.uint64(count)] = t
            count += leaf[t] <= ceiling
        for h in range(count):
            square = leaf[candidates[h]]
            if square <= ceiling:
                found = min(found + 1, len(squares))
                c = found - 1
                while c > 0 and squares[c - 1] > square:
                    squares[c] = squares[c - 1]
                    places[c] = places[c - 1]
                    c -= 1
                squares[c] = square
                places[c] = start + candidates[h]
                ceiling = squares[found - 1] if found == len(squares) else ceiling


@inner_kernel
def _to_box(boxes: np.ndarray, node: int, p: int, at: np.ndarray) -> float:
    """The squared distance from `at` to a node's bounding box."""
    square = 0.0
    for s in range(p):
        square += max(boxes[node, 0, s] - at[s], at[s] - boxes[node, 1, s], 0.0) ** 2
    return square
