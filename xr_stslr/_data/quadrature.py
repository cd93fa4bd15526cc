"""Nodes and weights for the mean over polygons.

A polygon is halved across its longest axis until its pieces are small enough. Each piece gets the
four Gauss nodes that have its centroid and its second moments. Those come exactly from its rings,
so holes, slivers and far parts all count by their area.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xr_stslr._types import Array

# The variance of a mean takes every pair of a polygon's nodes: 8 million, at this many pieces.
MOST_PIECES = 1024
# A piece with less of its polygon's area than this is not worth halving.
_LEAST_SHARE = 1e-4
# Parts far apart and thin hooks are told apart within this many halvings.
_MOST_HALVINGS = 24
_CORNERS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])

# For coordinates on (place, 2): the km on the ground of a step along each, on (place, 2 or 3, 2).
Steps = Callable[[Array], Array]
# For the pieces' centroids and the sides of their whole polygons: the longest side allowed, in km.
Limit = Callable[[Array, Array], Array]


class Rings(NamedTuple):
    """For each vertex: its coordinates, its `ring`, its `piece`, and the `sign` that makes the area
    of an outline positive and that of a hole negative. Rings are not closed.
    """

    xy: Array
    ring: Array
    piece: Array
    sign: Array

    def take(self, rows: Array) -> Rings:
        return Rings(*(values[rows] for values in self))

    @property
    def following(self) -> Array:
        """The row of the next vertex in each one's ring."""
        starts = np.flatnonzero(np.diff(self.ring, prepend=-1))
        following = np.arange(1, len(self.ring) + 1)
        following[np.r_[starts[1:], len(following)] - 1] = starts
        return following


class Nodes(NamedTuple):
    """The nodes in order of their `owner`, whose `weights` add up to one. Each stands for a cell
    that is `widths` km across.
    """

    xy: Array
    owner: Array
    weights: Array
    widths: Array


def nodes_of(rings: Rings, steps: Steps, limit: Limit) -> Nodes:
    """For polygons that are each one piece of the `rings`, numbered from zero."""
    owner = np.arange(rings.piece.max() + 1)
    pieces = np.ones(len(owner))
    found = []
    for halvings in range(_MOST_HALVINGS + 1):
        area, centre, spread = _moments(rings, len(owner))
        sides, axes = _principal_axes(spread, steps(centre))
        if halvings == 0:
            whole_area = area
            whole_side = sides[:, 1]
        halved = sides[:, 1] > limit(centre, whole_side[owner])
        halved &= (area > _LEAST_SHARE * whole_area[owner]) & (halvings < _MOST_HALVINGS)
        halved &= _affordable(owner, np.where(halved, area * sides[:, 1], 0), MOST_PIECES - pieces)
        done = ~halved & (area > 0)
        found.append((owner[done], area[done], centre[done], sides[done], axes[done]))
        if not halved.any():
            break
        pieces += np.bincount(owner[halved], minlength=len(pieces))
        # The cut runs along the shorter axis.
        normals = axes[:, ::-1, 0] * [1, -1]
        rings = _halves(rings, halved, centre, normals)
        owner = np.tile(owner[halved], 2)
    return _gauss_nodes(*map(np.concatenate, zip(*found, strict=True)), steps=steps)


def _affordable(owner: Array, need: Array, room: Array) -> Array:
    """The pieces that are among the neediest for which their polygon has `room`."""
    order = np.lexsort((-need, owner))
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
    return np.asarray(rank < room[owner])


def _moments(rings: Rings, pieces: int) -> tuple[Array, Array, Array]:
    """Each piece's area, centroid and covariance, from the triangles of its edges."""
    origin = np.zeros((pieces, 2))
    origin[rings.piece] = rings.xy
    a = rings.xy - origin[rings.piece]
    b = a[rings.following]
    triangles = rings.sign * (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    area = np.bincount(rings.piece, triangles, pieces)

    def mean(values: Array) -> Array:
        return np.bincount(rings.piece, triangles * values, pieces) / np.where(area > 0, area, 1)

    c = a + b
    centre = np.column_stack([mean(c[:, k] / 3) for k in range(2)])
    spread = -centre[:, :, None] * centre[:, None, :]
    for j, k in np.ndindex(2, 2):
        spread[:, j, k] += mean((a[:, j] * a[:, k] + b[:, j] * b[:, k] + c[:, j] * c[:, k]) / 12)
    return area, origin + centre, spread


def _principal_axes(spread: Array, steps: Array) -> tuple[Array, Array]:
    """The sides in km of the rectangle with that spread on the ground, the shorter first, and the
    coordinates of a km along each, on (piece, coordinate, side).
    """
    to_km = np.asarray(np.linalg.qr(steps, mode="r"))
    variances, directions = np.linalg.eigh(to_km @ spread @ to_km.transpose(0, 2, 1))
    return np.sqrt(12 * np.maximum(variances, 0)), np.linalg.solve(to_km, directions)


def _halves(rings: Rings, halved: Array, centre: Array, normals: Array) -> Rings:
    """The pieces that are `halved`, numbered afresh: first one half of each, and then the other."""
    rings = rings.take(halved[rings.piece])
    height = np.einsum("vk,vk->v", rings.xy - centre[rings.piece], normals[rings.piece])
    rings = rings._replace(piece=(np.cumsum(halved) - 1)[rings.piece])
    first = _clipped(rings, height)
    second = _clipped(rings, -height)
    second = second._replace(
        ring=second.ring + rings.ring.max() + 1, piece=second.piece + halved.sum()
    )
    return Rings(*map(np.concatenate, zip(first, second, strict=True)))


def _clipped(rings: Rings, height: Array) -> Rings:
    """The part with a height of zero or more (Sutherland and Hodgman, 1974)."""
    following = rings.following
    inside = height >= 0
    crosses = inside != inside[following]
    share = height / np.where(crosses, height - height[following], 1)
    crossing = rings.xy + share[:, None] * (rings.xy[following] - rings.xy)
    kept = np.c_[inside, crosses]
    xy = np.stack([rings.xy, crossing], axis=1)[kept]
    return rings.take(np.nonzero(kept)[0])._replace(xy=xy)


def _gauss_nodes(
    owner: Array, area: Array, centre: Array, sides: Array, axes: Array, *, steps: Steps
) -> Nodes:
    order = np.argsort(owner, kind="stable")
    offsets = np.einsum("pcs,ps,ns->pnc", axes, sides / np.sqrt(12), _CORNERS)
    xy = (centre[:, None] + offsets)[order].reshape(-1, 2)
    owner = np.repeat(owner[order], len(_CORNERS))
    to_km = np.linalg.qr(steps(xy), mode="r")
    areas = np.repeat(area[order], len(_CORNERS)) / len(_CORNERS) * np.abs(np.linalg.det(to_km))
    # The cells of a thin piece are longer than their area says, and those of a ring are shorter.
    longest = np.repeat(sides[order, 1], len(_CORNERS)) / 2
    widths = np.maximum(np.sqrt(areas), longest / 2)
    return Nodes(xy, owner, areas / np.bincount(owner, areas)[owner], widths)
