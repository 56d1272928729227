"""Finds the states of C at which the barriers come nearest to failing.

Barrier k has the row (dot(h_k) + γ·h_k)/σ_k for each scenario of the disturbance, where σ_k is what
its gradient and the plant's usual speeds would make of dot(h_k). The value of a state is the least
over the inputs of its largest row. γ is the spec's `rate`, or else so large that only the barriers
near 0 count. It also draws the ascent into the corners of C, where one input must serve several.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.heuristics.minimax import minimax
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.safety.scales import Scales
from clbf.synthesis.safety.template import Jets, Template

Flags = NDArray[np.bool_]
_DELTA = 1e-6
_TOUCHING = 2e-4
"""Like all lengths here, in units of half the width of C's box."""
_STRIDE = 0.25
_FAR = 0.3
"""Beyond this a barrier's own size, and no longer its gradient, sets its scale."""
_FLAT = 0.2
"""A face on which the gradient is less than this share of the usual needs a larger margin."""
_MOST_RANKED = 1000
_TIE = 4.0
"""How firmly a proximal input keeps the rows equal that share the multipliers."""


@dataclass(frozen=True)
class Samples:
    """The last axis of each array counts the samples."""

    x: Floats
    value: Floats
    """Must be negative."""
    weights: Floats
    """The multiplier of each row."""
    u: Floats
    step_size: Floats

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> "Samples":
        return Samples(*(array[..., index] for array in vars(self).values()))

    def __add__(self, other: "Samples") -> "Samples":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Samples(*(np.concatenate(pair, axis=-1) for pair in pairs))


class _Slopes(NamedTuple):
    ascent: Floats
    u: Floats
    """The proximal input."""
    held: Flags
    """The parts whose boundary holds the sample back."""
    pressures: Floats
    """The rise of the value for each unit by which such a boundary moves out."""


class Falsifier:
    """For one template."""

    def __init__(self, template: Template, scales: Scales, units: Floats) -> None:
        self._template, self._scales, self._plant = template, scales, scales.plant
        self._units = units[:, None]
        self._scenarios = self._plant.scenarios.shape[1]

    def _geometry(self, jets: Jets) -> tuple[Floats, Floats]:
        """How far outside each part a point lies, about, and the part's unit normal."""
        normals = jets.slopes * self._units
        lengths = np.sqrt(np.einsum("ksp,ksp->kp", normals, normals)) + 1e-12
        return jets.values / lengths, normals / lengths[:, None]

    def _norms(self, jets: Jets) -> Floats:
        """σ."""
        count, scales = self._template.barriers, self._scales
        squares = np.einsum("s,ksp->kp", scales.speeds**2, jets.slopes[:count] ** 2)
        squares += (_FLAT * scales.slowest) ** 2
        norms: Floats = np.sqrt(squares + (jets.values[:count] * scales.slowest / _FAR) ** 2)
        return norms

    def _rows(self, x: Floats, jets: Jets) -> Floats:
        """For each barrier and scenario, then for moving faces: (rows, 1 + inputs, points)."""
        count, plant = self._template.barriers, self._plant
        rows = np.einsum("ksp,sdup->kdup", jets.slopes[:count], plant.fields(x))
        rows[:, :, 0] += self._scales.decay * jets.values[:count, None]
        rows /= self._norms(jets)[:, None, None]
        rows = rows.reshape(count * self._scenarios, *rows.shape[2:])
        if len(faces := plant.moving_faces(x)):
            sizes = np.abs(faces[:, 1:] * self._scales.inputs[:, None]).sum(1, keepdims=True)
            rows = np.r_[rows, faces / (sizes + 1e-100)]
        return np.asarray(rows)

    def _minimax(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """The value, the multipliers and the input. A row joins once the input breaks it."""
        plant, (count, width, points) = self._plant, rows.shape
        chosen = (rows[:, 0] + (rows[:, 1:] * plant.controls.rest).sum(1)).argmax(0)[None]
        value, weights, u = (
            np.zeros(points),
            np.zeros((count, points)),
            np.zeros((width - 1, points)),
        )
        live = np.arange(points)
        for size in range(1, min(count, width + 3) + 1):
            own = rows[chosen, :, live].swapaxes(1, 2)
            reach = np.full(len(live), plant.reach)
            u[:, live], mix, value[live] = minimax(
                own[:, 0], own[:, 1:], plant.controls, reach, 2 + size + width
            )
            weights[:, live] = 0
            weights[chosen, live] = mix / (mix.sum(0) + 1e-100)
            met = rows[:, 0, live] + np.einsum("rup,up->rp", rows[:, 1:, live], u[:, live])
            broken = met.max(0) > value[live] + 1e-7
            live, chosen = live[broken], np.r_[chosen, [met.argmax(0)]][:, broken]
            if not len(live):
                break
        return value, weights, u

    def _lags(self, x: Floats, jets: Jets, u: Floats) -> Floats:
        """By how much each barrier's row rises, on average, while this input is held."""
        count = self._template.barriers
        lags = self._plant.held_rise(x, u, lambda x: self._template.at(x).slopes[:count])
        return np.asarray(lags / self._norms(jets)[:, None]).reshape(-1, x.shape[1])

    def judged(self, x: Floats, step_size: Floats | float = 0.02) -> Samples:
        """Points outside C, or where the dynamics have no value, get the value -inf."""
        jets = self._template.at(x)
        rows = self._rows(x, jets)
        valid = np.isfinite(rows).all((0, 1)) & (self._geometry(jets)[0] < _TOUCHING).all(0)
        rows[..., ~valid] = 0
        value, weights, u = self._minimax(rows)
        if self._plant.period and len(value):
            lags = np.nan_to_num(self._lags(x, jets, u))
            rows[: len(lags), 0] += lags
            value, weights, u = self._minimax(rows)
        return Samples(x, np.where(valid, value, -np.inf), weights, u, step_size + 0 * value)

    def projected(self, x: Floats, onto: Flags | bool = False, steps: int = 3) -> Floats:
        """The points, moved by Newton's method into C, and onto the faces of the marked parts."""
        x, live = x.copy(), np.arange(x.shape[1])
        onto = np.broadcast_to(onto, (len(self._template.parts), len(live))).copy()
        for _ in range(steps):
            distances, normals = self._geometry(self._template.at(x[:, live]))
            onto |= distances > 0
            gaps = np.where(onto, distances, 0)
            moving = np.abs(gaps).max(0, initial=0) > _TOUCHING / 10
            live, onto = live[moving], onto[:, moving]
            if not len(live):
                break
            normals = normals[..., moving] * onto[:, None]
            pull = np.einsum("ksp,kp->ps", normals, gaps[:, moving].clip(-1, 1))
            move = np.linalg.solve(_gram(normals, 1e-4), pull[..., None])[..., 0].T
            x[:, live] -= self._units * move / np.maximum(np.linalg.norm(move, axis=0) / 0.5, 1)
        return x

    def touching(self, x: Floats, distance: float) -> Flags:
        """For each point, the part whose boundary is nearest, if it is within that distance."""
        distances = self._distances(x)
        return np.asarray((distances == distances.max(0)) & (distances > -distance))

    def fresh(self, points: Floats, random: np.random.Generator) -> Samples:
        """On the faces and in the corners of C, in no order. With a `rate`, inside it too."""
        x = self._onto_another(points, np.zeros((len(self._template.parts), 1), bool), random)
        found = [x]
        for _ in range(min(len(x) - 1, 2)):
            half = x.shape[1] // 2
            x = self._onto_another(x[:, :half], self._distances(x[:, :half]) > -_TOUCHING, random)
            found.append(x)
        if self._plant.rate < np.inf:
            found.append(points)
        samples = self.judged(random.permutation(np.hstack(found), axis=1), 0.04)
        return samples[samples.value > -np.inf]

    def _distances(self, x: Floats) -> Floats:
        return self._geometry(self._template.at(x))[0]

    def _onto_another(self, x: Floats, onto: Flags, random: np.random.Generator) -> Floats:
        """Onto the marked faces and one more, which is the likelier the nearer it is."""
        distances = self._distances(x)
        nearness = np.where(onto, -np.inf, distances * random.random(distances.shape) ** 2)
        return self.projected(x, onto | (nearness == nearness.max(0)), 5)

    def worst(self, samples: Samples, count: int, spacing: float) -> Samples:
        """The highest, but for those that stand close to a higher one with like multipliers.

        Half the places go to the faces and corners in turn, lest one that fails hide the others.
        """
        order = np.argsort(-samples.value, kind="stable")[:_MOST_RANKED]
        samples = samples[order[samples.value[order] > -np.inf]]
        place = np.r_[samples.x / self._units, samples.weights / 2]
        place -= place[:, :1]
        squares = (place**2).sum(0)
        close = squares[:, None] + squares - 2 * place.T @ place < spacing**2
        kept = np.ones(len(samples), dtype=bool)
        for i in np.flatnonzero(close.sum(1) > 1):
            if kept[i]:
                kept[i + 1 :] &= ~close[i, i + 1 :]
        samples = samples[kept]
        strata = np.unique(self.blame(samples) > 0.01, axis=1, return_inverse=True)[1].ravel()
        turns = np.tril(strata[:, None] == strata).sum(1)
        turns[: count // 2] = 0
        return samples[np.sort(np.argsort(turns, kind="stable")[:count])]

    def climb(self, samples: Samples, steps: int) -> Samples:
        for _ in range(steps if len(samples) else 0):
            slopes = self._slopes(samples, samples.step_size)
            share = np.minimum(1, _STRIDE / np.linalg.norm(slopes.ascent, axis=0))
            x = self.projected(samples.x + self._units * slopes.ascent * share, slopes.held)
            tried = self.judged(x)
            better = tried.value > samples.value
            size = (samples.step_size * np.where(better, 2.5, 0.2) * share).clip(1e-9, 1e2)
            pairs = zip(vars(tried).values(), vars(samples).values(), strict=True)
            x, value, weights, u, _ = (np.where(better, new, old) for new, old in pairs)
            samples = Samples(x, value, weights, u, size)
        return samples

    def _slopes(self, samples: Samples, size: Floats) -> _Slopes:
        n, count = samples.x.shape
        nudges = _DELTA * np.c_[np.zeros(n), np.diag(self._units[:, 0])]
        x = (samples.x[:, None] + nudges[:, :, None]).reshape(n, -1)
        jets = self._template.at(x)
        rows = self._rows(x, jets)
        rows = rows.reshape(*rows.shape[:2], n + 1, count)
        mixed = np.nan_to_num(np.einsum("rp,rusp->sup", samples.weights, rows))
        slopes = (mixed[1:] - mixed[0]) / _DELTA
        distances, normals = self._geometry(Jets(*(array[..., :count] for array in jets)))
        held, u = distances > -_TOUCHING, samples.u

        def pressures(u: Floats) -> tuple[Floats, Floats]:
            inverse = np.linalg.inv(_gram(normals * held[:, None], 1e-7))
            rise = slopes[:, 0] + (slopes[:, 1:] * u).sum(1)
            push = np.einsum("pst,tp->sp", inverse, rise)
            return (normals * push).sum(1) * held, inverse * 1e-7

        held &= pressures(u)[0] > 0
        along = np.einsum("pst,tup->sup", pressures(u)[1], slopes)
        sharing = np.argsort(-samples.weights, axis=0)[: len(u) + 1], np.arange(count)
        ties = np.nan_to_num(rows[sharing[0], :, 0, sharing[1]]).swapaxes(1, 2) - mixed[0]
        ties[:, 0] -= ties[:, 0] + (ties[:, 1:] * u).sum(1)
        ties *= (samples.weights[sharing] > 1e-6)[:, None] * _TIE / np.sqrt(np.minimum(size, 1))
        u, ascent = self._plant.proximal_input(mixed[0, 1:], np.r_[along, ties], size)
        return _Slopes(ascent[:n], u, held, pressures(u)[0])

    def runners_up(self, samples: Samples) -> Samples:
        """The same states, each with the hardest row of those that have no multiplier.

        It may be that of a face which lies just behind another, and which one step would bare.
        """
        rows, every = self._rows(samples.x, self._template.at(samples.x)), np.arange(len(samples))
        inputs = np.array([self._plant.best_input(row[1:]) for row in rows])
        met = np.where(samples.weights > 0, -np.inf, rows[:, 0] + (rows[:, 1:] * inputs).sum(1))
        weights = (np.arange(len(met))[:, None] == met.argmax(0)).astype(float)
        u = inputs[met.argmax(0), :, every].T
        return Samples(samples.x, met.max(0), weights, u, samples.step_size)

    def sensitivities(self, samples: Samples) -> Floats:
        """How the height of each sample's peak depends on the parameters: (parameters, samples)."""
        template, scales, x = self._template, self._scales, samples.x
        if not (template.columns and len(samples)):
            return np.zeros((template.freedom, len(samples)))
        slopes = self._slopes(samples, (4 * samples.step_size).clip(5e-3, 0.05))
        jets, monomials = template.at(x), template.monomials.jets(x)
        velocities, norms = self._plant.velocities(x, slopes.u), self._norms(jets)
        lengths = np.linalg.norm(jets.slopes * self._units, axis=1) + 1e-12
        blocks = []
        for k, columns in enumerate(template.columns):
            weights = samples.weights[k * self._scenarios : (k + 1) * self._scenarios] / norms[k]
            flow, share = (velocities * weights).sum(1), weights.sum(0)
            row = (jets.slopes[k] * flow).sum(0) + share * scales.decay * jets.values[k]
            # The scale σ depends on the parameters too.
            flow -= row / norms[k] ** 2 * scales.speeds[:, None] ** 2 * jets.slopes[k]
            level = share * scales.decay - slopes.pressures[k] / lengths[k]
            level -= row * jets.values[k] * (scales.slowest / _FAR / norms[k]) ** 2
            block = (monomials.slopes[columns] * flow).sum(1) + monomials.values[columns] * level
            blocks.append(block)
        return np.asarray(np.nan_to_num(np.concatenate(blocks)))

    def blame(self, samples: Samples) -> Floats:
        """The multiplier of each barrier: (barriers, samples)."""
        count = self._template.barriers
        weights = samples.weights[: count * self._scenarios]
        return np.asarray(weights.reshape(count, self._scenarios, len(samples)).sum(1))


def _gram(normals: Floats, ridge: float) -> Floats:
    """Σ n·nᵀ + ridge·I for each point: (points, states, states)."""
    stacked = normals.T
    gram: Floats = stacked @ stacked.swapaxes(1, 2) + ridge * np.eye(normals.shape[1])
    return gram
