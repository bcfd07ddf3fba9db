"""Changes of sign and exchanges of parameters that leave every fit as it is."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..design import tree
from ..design.arrays import Array
from .linear import Problem


class Symmetry(NamedTuple):
    order: Array
    signs: Array

    def __call__(self, theta: Array) -> Array:
        return theta[..., self.order] * self.signs


def find_symmetries(problem: Problem, points: Array) -> list[Symmetry]:
    """The flips and swaps that keep the sum of squares at all of `points`."""
    mean, count = problem.design.mean, problem.design.n_theta
    same, plus = np.arange(count), np.ones(count)
    position = {name: k for k, name in enumerate(mean.theta_names)}
    terms = [*mean.columns, *tree.operands(mean.offset, "add")]
    found = ([position[n.key] for n in tree.walk(term) if n.op == "param"] for term in terms)
    blocks = list(dict.fromkeys(tuple(dict.fromkeys(block)) for block in found if block))
    flips = [(k,) for k in same] + [pair for block in blocks for pair in combinations(block, 2)]
    candidates = [Symmetry(same, np.where(np.isin(same, flip), -1, 1)) for flip in flips]
    for one, other in combinations(blocks, 2):
        own, theirs = [k for k in one if k not in other], [k for k in other if k not in one]
        if len(own) == len(theirs):
            order = same.copy()
            order[own], order[theirs] = theirs, own
            candidates.append(Symmetry(order, plus))
    if not candidates:
        return []
    ssr = problem.fits(points).ssr
    images = problem.fits(np.concatenate([candidate(points) for candidate in candidates])).ssr
    agree = np.abs(images.reshape(len(candidates), -1) - ssr) <= 1e-8 * ssr + problem.noise
    return [candidate for candidate, holds in zip(candidates, agree.all(axis=1)) if holds]


def canonical(problem: Problem, symmetries: list[Symmetry], theta: Array, near: Array) -> Array:
    """The image of theta nearest to `near`. Where that is NaN: positive, and ascending."""
    hinted = ~np.isnan(near)

    def is_better(image: Array, symmetry: Symmetry) -> bool:
        changed = image != theta
        if not changed.any() or not problem.design.space.allows(image):
            return False
        if (changed & hinted).any():
            size = np.abs(theta) + np.abs(image) + np.nan_to_num(np.abs(near))
            size = size + size[symmetry.order]
            return bool(np.nansum(((image - near) / size) ** 2 - ((theta - near) / size) ** 2) < 0)
        first = changed.argmax()
        if (symmetry.signs < 0).any():
            last = np.flatnonzero(changed)[-1]
            return bool((image[changed] > 0).sum() * 2 + (image[last] > 0) > changed.sum())
        return bool(image[first] < theta[first])

    for _ in range(len(theta) ** 2):
        better = next((s for s in symmetries if is_better(s(theta), s)), None)
        if better is None:
            break
        theta = better(theta)
    return theta
