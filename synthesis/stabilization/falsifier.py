"""Finds the states at which a design comes nearest to failing.

By duality a condition fails where some mix of its rows, a + b·u, has a + min over u of b·u ≥ 0.
That is largest on sharp ridges, where part of b vanishes, and random points miss those. A
sample climbs by proximal steps on the linearized a and b, which land on a ridge and then follow it.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clbf.backends.native.heuristics.minimax import minimax
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.stabilization.sublevel_set import SublevelSet
from clbf.synthesis.stabilization.template import Form, Jet, Template

COMPAT, CLF, POSITIVE, CONTAINED = range(4)
_DELTA = 1e-6
_CORE = 0.02
"""Nearer to the equilibrium than this, in z, the linearization is all there is to see."""
_STATIC = 10.0
"""The conditions without dynamics get by with a margin this many times thinner."""
_STRIDE = 0.25


@dataclass(frozen=True)
class Samples:
    """The last axis of each array counts the samples."""

    x: Floats
    kind: NDArray[np.int64]
    mix: Floats
    """The multiplier of dot(V). That of dot(h) is the rest of 1."""
    depth: Floats
    """For COMPAT, how far into the band the sample lies: from 0 to 1."""
    step_size: Floats
    """The size of its next step, for each unit of slope."""
    value: Floats
    """Must be negative."""

    @staticmethod
    def at(x: Floats, kind: int, depth: Floats | float = 0.0) -> "Samples":
        ones = np.ones(x.shape[1])
        return Samples(x, np.full(len(ones), kind), ones, depth * ones, 0.01 * ones, 0 * ones)

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, index: Any) -> "Samples":
        return Samples(*(getattr(self, f.name)[..., index] for f in fields(self)))

    def __add__(self, other: "Samples") -> "Samples":
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Samples(*(np.concatenate(pair, axis=-1) for pair in pairs))

    @property
    def on_level(self) -> NDArray[np.bool_]:
        result: NDArray[np.bool_] = (self.kind == COMPAT) | (self.kind == CONTAINED)
        return result


@dataclass(frozen=True)
class Margins:
    rate: float
    """The plant's own speed, in sizes of C per unit of time. It is the unit of the margin."""
    margin: float
    band: float
    """In units of h."""
    steepness_penalty: float = 0.0
    """The share of volume that a barrier e times as steep, and so harder to prove, must win."""
    decay: float = 0.0
    """A further margin for dot(V) near the equilibrium, lest V trade speed there for volume."""


class Falsifier:
    """For one design."""

    def __init__(self, template: Template, region: SublevelSet, margins: Margins) -> None:
        self._template, self._region, self._rate = template, region, margins.rate
        self._plant, self._frame = template.basis.plant, region.frame
        self._inverse = np.linalg.inv(region.frame)
        self._band, self._decay = margins.band * template.temperature, margins.decay
        self.rim = template.at(region.points)
        self._squares = (region.z**2).sum(0)
        self.v_unit = float(np.abs(self.rim.v / self._squares).mean())

    def _z(self, x: Floats) -> Floats:
        return self._inverse @ (x - self._plant.origin)

    def _scales(self, jet: Jet, x: Floats) -> tuple[Floats, Floats]:
        """What turns dot(V) and dot(H) into the speeds of their level sets, more or less."""
        steepness = np.linalg.norm(self._frame.T @ jet.h_slope, axis=0)
        return 0.5 / (self.v_unit * (self._z(x) ** 2).sum(0)), 1 / steepness

    def _rows(self, x: Floats, kind: NDArray[np.int64]) -> tuple[Floats, Jet]:
        """The rows for V and for H: (2, 1 + inputs, points). Other conditions take the first."""
        jet, plant = self._template.at(x), self._plant
        for_v, for_h = self._scales(jet, x)
        slopes = np.array([jet.v_slope * for_v, jet.h_slope * for_h]) / self._rate
        rows = np.einsum("rsp,sup->rup", slopes, plant.field(x))
        rows[0] *= kind < POSITIVE
        nearness = np.maximum(1 - 2 * np.linalg.norm(self._z(x), axis=0), 0)
        rows[0, 0] += (kind == CLF) * self._decay * nearness
        rows[0, 0] -= (kind == POSITIVE) * _STATIC * jet.v * for_v
        if (contained := kind == CONTAINED).any():
            gaps = plant.gaps(x[:, contained]) / plant.depths[:, None]
            rows[0, 0, contained] = _STATIC * np.nan_to_num(gaps, nan=1).max(0)
        return rows, jet

    def _value(self, rows: Floats, mix: Floats) -> Floats:
        row = mix * rows[0] + (1 - mix) * rows[1]
        value: Floats = row[0] + (row[1:] * self._plant.best_input(row[1:])).sum(0)
        return value

    def project(self, samples: Samples, steps: int = 2) -> Samples:
        """Moves each sample onto its level of H, or into C, and evaluates it."""
        origin, target = self._plant.origin, -self._band * samples.depth
        radius = np.linalg.norm(self._z(samples.x), axis=0)
        x = origin + (samples.x - origin) * np.maximum(1, _CORE / radius)
        for _ in range(steps):
            jet = self._template.at(x)
            normal = self._frame.T @ jet.h_slope
            length = np.linalg.norm(normal, axis=0)
            gap = ((jet.h - target) / length).clip(-_STRIDE * samples.on_level, _STRIDE)
            x = x - self._frame @ (normal * np.nan_to_num(gap / length))
        rows, jet = self._rows(x, samples.kind)
        gap = (jet.h - target) * self._scales(jet, x)[1]
        valid = np.where(samples.on_level, np.abs(gap), gap) < 1e-4
        if self._template.form is Form.GIVEN:
            valid &= ((self._plant.lo <= x) & (x <= self._plant.hi)).all(0)
        # Where the dynamics are undefined there is no slope to follow: the prover will object.
        value = self._value(rows, samples.mix)
        return replace(samples, x=x, value=np.where(valid & np.isfinite(value), value, -np.inf))

    def mixed(self, samples: Samples) -> Samples:
        """With the multipliers that are worst where the samples stand."""
        rows = self._rows(samples.x, samples.kind)[0]
        if self._template.form is not Form.LEVEL:
            plant = self._plant
            weights = minimax(
                rows[:, 0], rows[:, 1:], plant.controls, plant.reach(len(samples)), 4
            )[1]
            mix = np.nan_to_num(weights[0] / weights.sum(0))
            samples = replace(samples, mix=np.where(samples.kind == COMPAT, mix, 1))
        return replace(samples, value=np.nan_to_num(self._value(rows, samples.mix), nan=-np.inf))

    def fresh_samples(self, count: int, random: np.random.Generator) -> Samples:
        """New samples from the worst of many points, and some from anywhere."""
        origin, rim = self._plant.origin, self._region.points
        inner = origin + (rim - origin) * random.random(rim.shape[1]) ** 0.7
        inner = inner[:, self._template.level(inner) < 0]
        depth = np.clip(random.uniform(-1, 2, rim.shape[1]), 0, 1) if self._band else 0.0
        edge = Samples.at(rim, COMPAT, depth)
        groups = [
            (self.project(edge, 4) if self._band else edge, count),
            (Samples.at(inner, CLF), count // 2),
            (Samples.at(inner[:, ::4], POSITIVE), 2),
        ]
        if self._template.can_stray:
            groups.append((Samples.at(rim, CONTAINED), count // 2))
        chosen = edge[:0]
        for group, size in (pair for pair in groups if len(pair[0])):
            group = self.mixed(group)
            chosen += self.worst(group[np.argsort(-group.value)[: 4 * size]], size, 0.15)
            chosen += group[random.integers(len(group), size=size // 3)]
        return chosen

    def at_counterexample(self, x: Floats, kind: int) -> Samples:
        """A sample at a counterexample."""
        depth = (-self._template.level(x) / self._band).clip(0, 1) if self._band else 0.0
        return self.mixed(Samples.at(x, kind, depth * (kind == COMPAT)))

    def worst(self, samples: Samples, count: int, spacing: float) -> Samples:
        """The highest, but for those that stand close to a higher one of their kind."""
        samples = samples[np.argsort(-samples.value, kind="stable")]
        samples = samples[samples.value > -np.inf]
        z = self._z(samples.x)
        radius = np.linalg.norm(z, axis=0)
        place = np.vstack([z / radius, radius, samples.kind, samples.depth / 2, samples.mix / 4])
        squares = (place**2).sum(0)
        close = squares[:, None] + squares - 2 * place.T @ place < spacing**2
        return samples[~np.triu(close, 1).any(0)][:count]

    def climb(self, samples: Samples, steps: int) -> Samples:
        samples = self.project(
            replace(samples, step_size=np.maximum(samples.step_size, 1e-5) * 2), 3
        )
        for _ in range(steps):
            move, turn, _ = self._step(samples)
            length = np.sqrt((move**2).sum(0) + turn**2)
            share = np.minimum(1, _STRIDE / length)
            x, mix = (
                samples.x + self._frame @ (move * share),
                (samples.mix + turn * share).clip(0, 1),
            )
            tried = self.project(replace(samples, x=x, mix=mix))
            better = tried.value > samples.value
            samples = replace(
                samples,
                x=np.where(better, tried.x, samples.x),
                mix=np.where(better, mix, samples.mix),
                step_size=(samples.step_size * np.where(better, 2, 0.2) * share).clip(1e-12, 1e3),
                value=np.maximum(tried.value, samples.value),
            )
        return samples

    def _slopes(self, samples: Samples) -> tuple[Floats, Floats, Floats]:
        """The rows, the slope in z of their mix (states, 1 + inputs, samples), and C's normal."""
        n, count = samples.x.shape
        x = samples.x[:, None] + _DELTA * np.c_[np.zeros(n), self._frame][:, :, None]
        rows, jet = self._rows(x.reshape(n, -1), np.tile(samples.kind, n + 1))
        rows = np.nan_to_num(rows).reshape(2, -1, n + 1, count)
        row = samples.mix * rows[0] + (1 - samples.mix) * rows[1]
        normal = self._frame.T @ jet.h_slope[:, :count]
        normal = np.nan_to_num(normal / np.linalg.norm(normal, axis=0))
        normal *= samples.on_level | (jet.h[:count] > -1e-4)
        return rows[:, :, 0], (row[:, 1:] - row[:, :1]).swapaxes(0, 1) / _DELTA, normal

    def _step(self, samples: Samples) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
        """The move in z and in the mix; then the input that answers it, and the outward slope."""
        rows, slopes, normal = self._slopes(samples)
        outward = (slopes * normal[:, None]).sum(0)
        radius = np.minimum(1, np.linalg.norm(self._z(samples.x), axis=0))
        mixes = (samples.kind == COMPAT) & (self._template.form is not Form.LEVEL)
        row = samples.mix * rows[0] + (1 - samples.mix) * rows[1]
        along = (slopes - normal[:, None] * outward) * radius
        slopes = np.concatenate([along, [(rows[0] - rows[1]) * mixes]])
        u, ascent = self._answer(row[1:], slopes, samples.step_size)
        # A mix that would leave [0, 1] stops at the end, and the rest of the step is found again.
        turn = (samples.mix + ascent[-1]).clip(0, 1) - samples.mix
        if (stopped := np.abs(turn - ascent[-1]) > 1e-12).any():
            row = row + slopes[-1] * turn * stopped
            slopes[-1] *= ~stopped
            u, ascent = self._answer(row[1:], slopes, samples.step_size)
        return ascent[:-1] * radius, turn, (u, outward[0] + (outward[1:] * u).sum(0))

    def _answer(self, effects: Floats, slopes: Floats, step_size: Floats) -> tuple[Floats, Floats]:
        """The u that minimizes b·u + step_size/2·|∇a + ∇b·u|², and the step step_size·(∇a + ∇b·u).

        That is the dual of the proximal step. On a ridge this u, unlike a corner of the input set,
        tells how the height of the ridge depends on the template.
        """
        plant, count = self._plant, len(effects)
        curvature = np.einsum("sip,sjp->ijp", slopes[:, 1:], slopes[:, 1:]) * step_size
        linear = effects + np.einsum("sip,sp->ip", slopes[:, 1:], slopes[:, 0]) * step_size
        u = np.broadcast_to(plant.controls.rest, effects.shape)

        def descend(u: Floats, toward: Any) -> Floats:
            slope = linear + (curvature * u).sum(1)
            step = toward(slope)
            bend = np.einsum("ip,ijp,jp->p", step, curvature, step)
            share = np.fmin(plant.room(u, step), -(slope * step).sum(0) / bend)
            moved: Floats = u + np.nan_to_num(step * share.clip(0, 1))
            return moved

        if count > 1:
            ridge = np.eye(count)[:, :, None] * (curvature * 1e-9 + 1e-30)
            inverse = np.linalg.inv((curvature + ridge).T).T
            u = descend(u, lambda slope: -(inverse * slope).sum(1))
        for _ in range(min(count, 2)):
            u = descend(u, lambda slope, u=u: plant.best_input(slope) - u)
            for axis in np.eye(count)[:, :, None] if count > 1 else ():
                u = descend(u, lambda slope, e=axis: -np.sign(slope) * e * plant.reach(1))
        return u, step_size * (slopes[:, 0] + (slopes[:, 1:] * u).sum(1))

    def _response(self, samples: Samples) -> tuple[Floats, Floats]:
        """The velocity under the input that answers each sample, and the sample's outward slope."""
        u, outward = self._step(
            replace(samples, step_size=np.maximum(samples.step_size, 1e-5) * 4)
        )[2]
        field = self._plant.field(samples.x)
        return np.nan_to_num(field[:, 0] + (field[:, 1:] * u).sum(1)) / self._rate, outward

    def velocities(self, samples: Samples) -> Floats:
        return self._response(samples)[0] if len(samples) else samples.x

    def sensitivities(self, samples: Samples) -> Floats:
        """How the height of each sample's peak depends on the parameters: (parameters, samples)."""
        (velocity, outward), jet = self._response(samples), self._template.at(samples.x)
        for_v, for_h = self._scales(jet, samples.x)
        flows, positive = samples.kind < POSITIVE, samples.kind == POSITIVE
        on_v, on_h = samples.mix * for_v * flows, (1 - samples.mix) * for_h
        outward = np.where(samples.on_level, outward, np.maximum(outward, 0))
        result = jet.by_rate(velocity, on_h, on_v)
        result += jet.by_value(-outward * for_h, -_STATIC * for_v * positive)
        # The scales depend on the parameters too.
        v_part = on_v * (jet.v_slope * velocity).sum(0) - _STATIC * for_v * positive * jet.v
        result -= self.rim.by_value(0, 1 / self._squares).mean(1)[:, None] * v_part / self.v_unit
        normal = self._frame @ self._frame.T @ jet.h_slope * for_h**2
        result -= jet.by_rate(normal, on_h * (jet.h_slope * velocity).sum(0), 0)
        # So does the depth of the band, through τ.
        deepening = self._template.by_temperature * self._band / self._template.temperature
        result -= np.outer(deepening, outward * for_h * samples.depth)
        return np.nan_to_num(result)
