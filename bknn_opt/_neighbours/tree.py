"""An exact k-d tree for many queries in spatial order.

It is several times quicker here than SciPy's: a leaf's points are measured together in vector
registers, every node has a tight box, and each query starts from the radius of the one before.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import inner_kernel, kernel

_LEAF = 128
_UNROLLED = 7


class Nodes(NamedTuple):
    points: np.ndarray  # (p, n), a node's points side by side
    numbers: np.ndarray  # (n,) their places in the given order
    links: np.ndarray  # (nodes, 3) first point, one past the last, and first child or 0
    boxes: np.ndarray  # (nodes, 2, p) lowest and highest coordinates
    depth: int


class Tree:
    def __init__(self, points: np.ndarray) -> None:
        n, p = points.shape
        # Room for the worst case costs nothing until it is written to.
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
    """Cut each node across its widest side, at a sample's mean. Boxes are then made leaves
    first."""
    n, p = rows.shape
    links[0, 0] = 0
    links[0, 1] = n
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
        side = 0
        widest = -1.0
        cut = 0.0
        stride = (stop - start) // 32
        for s in range(p):
            mean = 0.0
            spread = 0.0
            for t in range(32):
                mean += rows[start + t * stride, s] / 32
            for t in range(32):
                spread += abs(rows[start + t * stride, s] - mean)
            if spread > widest:
                side = s
                widest = spread
                cut = mean
        middle = start
        last = stop - 1
        while middle <= last:
            if rows[middle, side] < cut:
                middle += 1
            elif not rows[last, side] < cut:  # so that a NaN, too, ends the loop
                last -= 1
            else:
                numbers[middle], numbers[last] = numbers[last], numbers[middle]
                for s in range(p):
                    rows[middle, s], rows[last, s] = rows[last, s], rows[middle, s]
        middle = middle if start < middle < stop else (start + stop) // 2
        links[node, 2] = used
        links[used, 0] = start
        links[used, 1] = middle
        links[used + 1, 0] = middle
        links[used + 1, 1] = stop
        waiting.append((used + 1, level + 1))
        waiting.append((used, level + 1))
        used += 2
    for node in range(used - 1, -1, -1):
        child = links[node, 2]
        for s in range(p):
            low = np.inf
            high = -np.inf
            for t in range(links[node, 0], 0 if child else links[node, 1]):
                low = min(low, rows[t, s])
                high = max(high, rows[t, s])
            for t in range(child, child + 2 if child else 0):
                low = min(low, boxes[t, 0, s])
                high = max(high, boxes[t, 1, s])
            boxes[node, 0, s] = low
            boxes[node, 1, s] = high
    return used, depth


@kernel
def _query(
    nodes: Nodes, columns: tuple[int, ...], at: np.ndarray, squares: np.ndarray, places: np.ndarray
) -> None:
    stack = np.empty(nodes.depth + 1, np.int64)
    bounds = np.empty(nodes.depth + 1)
    leaf = np.empty(_LEAF)
    hopeful = np.empty(_LEAF + 1, np.int64)
    for r in range(len(at)):
        # The last query's neighbours are so many points within this distance.
        ceiling = np.inf if r == 0 else 0.0
        for c in range(places.shape[1] if r else 0):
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
            hopeful,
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
    hopeful: np.ndarray,
) -> None:
    """Depth first, the nearer child first. The best so far are kept sorted."""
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
        for t in range(size):  # unsigned places need no test for wrapping, so this vectorises
            square = 0.0
            for s in range(p):
                square += (nodes.points[s, first + t] - at[s]) ** 2
            leaf[t] = square
            near += square <= ceiling
        for t in range(size if near else np.uint64(0)):  # a branch would seldom be foreseen
            hopeful[np.uint64(count)] = t
            count += leaf[t] <= ceiling
        for h in range(count):
            square = leaf[hopeful[h]]
            if square <= ceiling:
                found = min(found + 1, len(squares))
                c = found - 1
                while c > 0 and squares[c - 1] > square:
                    squares[c] = squares[c - 1]
                    places[c] = places[c - 1]
                    c -= 1
                squares[c] = square
                places[c] = start + hopeful[h]
                ceiling = squares[found - 1] if found == len(squares) else ceiling


@inner_kernel
def _to_box(boxes: np.ndarray, node: int, p: int, at: np.ndarray) -> float:
    square = 0.0
    for s in range(p):
        square += max(boxes[node, 0, s] - at[s], at[s] - boxes[node, 1, s], 0.0) ** 2
    return square
