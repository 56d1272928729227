"""The size and shape of C, from a cloud of points in a box around it."""

from functools import lru_cache

import numpy as np
from scipy import linalg
from scipy.stats import qmc

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.affine_model import AffineModel
from clbf.synthesis.safety.template import Jets, Monomials, Template

_POINTS, _FEW = 2**14, 2**10
_BLUR = 0.03
"""Points within this distance of a face stand for it. Lengths are in halves of the box's width."""
_NEAR, _TURN = 0.1, 0.2
"""A change counts in full this near a face, and a turn of its normal as a move of this length."""


class Cloud:
    def __init__(
        self, plant: AffineModel, lo: Floats, hi: Floats, random: np.random.Generator
    ) -> None:
        self._plant, self._random, self.lo, self.hi = plant, random, lo, hi
        self.units = (hi - lo)[:, 0] / 2
        self.points: Floats = lo + (hi - lo) * qmc.Sobol(len(lo), seed=random).random(_POINTS).T
        self._table = lru_cache(1)(self._tabulate)

    def _tabulate(self, monomials: Monomials) -> tuple[Floats, Jets]:
        return monomials.values(self.points), monomials.jets(self.points[:, :_FEW])

    def values(self, template: Template) -> Floats:
        return template.combined(self._table(template.monomials)[0])

    def inside(self, template: Template) -> Floats:
        return self.points[:, (self.values(template) <= 0).all(0)]

    def volume(self, template: Template) -> float:
        return float(self.inside(template).shape[1] / _POINTS * (self.hi - self.lo).prod())

    def fitted(self, inside: Floats) -> "Cloud":
        """A cloud whose box leaves these points some room: this one, if it does."""
        if inside.shape[1] < 8:
            return self
        lo, hi = inside.min(1, keepdims=True), inside.max(1, keepdims=True)

        def box(room: float) -> tuple[Floats, Floats]:
            spare = room * (hi - lo)
            return np.maximum(lo - spare, self._plant.lo), np.minimum(hi + spare, self._plant.hi)

        (least_lo, least_hi), (most_lo, most_hi) = box(0.04), box(0.3)
        roomy = (self.lo <= least_lo) & (least_hi <= self.hi)
        if (roomy & (most_lo <= self.lo) & (self.hi <= most_hi)).all():
            return self
        return Cloud(self._plant, *box(0.15), self._random)

    def scattered(self, count: int) -> Floats:
        """New points, some beyond the box, so that those which fall back on C find its corners."""
        spread = self._random.uniform(-0.1, 1.1, (len(self.lo), count))
        return self.lo + (self.hi - self.lo) * spread

    def growth(self, template: Template) -> Floats:
        """The slope of the logarithm of C's volume by the parameters."""
        monomials, values = self._table(template.monomials)[0], self.values(template)
        broken = (values > 0).sum(0)
        blocks = []
        for k, columns in enumerate(template.columns):
            near = np.flatnonzero((broken == (values[k] > 0)) & (np.abs(values[k]) < 3 * _BLUR))
            slopes = template.at(self.points[:, near]).slopes[k]
            reach = _BLUR * np.linalg.norm(slopes * self.units[:, None], axis=0).clip(0.1)
            density = np.maximum(1 - np.abs(values[k, near]) / reach, 0) / reach
            blocks.append(-monomials[np.ix_(columns, near)] @ density)
        return np.asarray(np.nan_to_num(np.concatenate(blocks)) / max((broken == 0).sum(), 1))

    def _faces(self, template: Template) -> tuple[Floats, Floats]:
        """For some points, how much each lies on the face of each fitted barrier; and its slope."""
        count, jets = len(template.columns), template.at(self.points[:, :_FEW])
        lengths = np.linalg.norm(jets.slopes[:count] * self.units[:, None], axis=1) + 1e-9
        alone = (jets.values > 0).sum(0) == (jets.values[:count] > 0)
        shares = np.where(alone, 1, 0.01) / (1 + (jets.values[:count] / lengths / _NEAR) ** 2)
        return shares + 1e-30, lengths

    def normalized(self, template: Template) -> Template:
        """The same set, with fitted barriers whose gradients are about 1 on their faces."""
        shares, lengths = self._faces(template)
        weights = template.weights.copy()
        weights[: len(shares)] /= np.exp(np.average(np.log(lengths), 1, shares**2))[:, None]
        return Template(template.monomials, template.parts, weights)

    def metrics(self, template: Template) -> list[Floats]:
        """For each fitted barrier, the mean square by which its coefficients move its face."""
        monomials, blocks = self._table(template.monomials)[1], []
        for columns, shares, lengths in zip(template.columns, *self._faces(template), strict=True):
            turns = monomials.slopes[columns] * (_TURN * self.units[:, None])
            moves = np.concatenate([monomials.values[columns, None], turns], 1)
            moves *= np.sqrt(shares / shares.sum()) / lengths.clip(0.3, 3)
            blocks.append((flat := moves.reshape(len(columns), -1)) @ flat.T)
        return blocks

    def metric(self, template: Template) -> Floats:
        """A large face weighs more, but not so much that a small one is thrown about."""
        blocks, areas = self.metrics(template), np.sqrt(self._faces(template)[0].sum(1))
        weights = np.maximum(areas / areas.max(), 0.3)
        return np.asarray(linalg.block_diag(*map(np.multiply, blocks, weights / weights.sum())))
