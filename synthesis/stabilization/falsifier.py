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

COMPAT, CLF, RATE, POSITIVE, CONTAINED = range(5)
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
    scenarios: Floats
    """For dot(V) and for dot(h), the weight of each scenario of the disturbance."""
    faces: Floats
    """The multiplier of each face of the input set that moves with the state."""
    lag: Floats
    """By how much the row of dot(h) rises while the input is held."""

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
        self._mixes = template.form is not Form.LEVEL or bool(self._plant.period)
        """Whether the row of h differs from that of V."""
        self.rim = template.at(region.points)
        self._squares = (region.z**2).sum(0)
        self.v_unit = float(np.abs(self.rim.v / self._squares).mean())

    def _placed(self, x: Floats, kind: int, depth: Floats | float = 0.0) -> Samples:
        ones, count = np.ones(x.shape[1]), self._plant.scenarios.shape[1]
        kinds, mix = np.full(len(ones), kind), ones * (kind != RATE)
        scenarios = np.full((2, count, len(ones)), 1 / count)
        faces = np.zeros((len(self._plant.moving_faces(x[:, :1])), len(ones)))
        return Samples(
            x, kinds, mix, depth * ones, 0.01 * ones, 0 * ones, scenarios, faces, 0 * ones
        )

    def _z(self, x: Floats) -> Floats:
        return self._inverse @ (x - self._plant.origin)

    def _scales(self, jet: Jet, x: Floats) -> tuple[Floats, Floats]:
        """What turns dot(V) and dot(H) into the speeds of their level sets, more or less."""
        steepness = np.linalg.norm(self._frame.T @ jet.h_slope, axis=0)
        return 0.5 / (self.v_unit * (self._z(x) ** 2).sum(0)), 1 / steepness

    def _all_rows(self, x: Floats, kind: NDArray[np.int64]) -> tuple[Floats, Jet]:
        """For V and for H: (2, scenarios, 1 + inputs, points). Static conditions take the first."""
        jet, plant = self._template.at(x), self._plant
        for_v, for_h = self._scales(jet, x)
        slopes = np.array([jet.v_slope * for_v, jet.h_slope * for_h]) / self._rate
        rows = np.einsum("rsp,sdup->rdup", slopes, plant.fields(x))
        rows[0] *= kind < POSITIVE
        nearness = np.maximum(1 - 2 * np.linalg.norm(self._z(x), axis=0), 0)
        rows[0, :, 0] += (kind == CLF) * self._decay * nearness
        rows[0, :, 0] -= (kind == POSITIVE) * _STATIC * jet.v * for_v
        if (rated := kind == RATE).any():
            rows[1][:, 0, rated] += (plant.rate / self._rate * jet.h * for_h)[rated]
        if (contained := kind == CONTAINED).any():
            gaps = plant.gaps(x[:, contained]) / plant.depths[:, None]
            rows[0][:, 0, contained] = _STATIC * np.nan_to_num(gaps, nan=1).max(0)
        return rows, jet

    def _faces(self, x: Floats) -> Floats:
        faces = self._plant.moving_faces(x)
        sizes = np.abs(faces[:, 1:] * self._plant.input_units[:, None]).sum(1, keepdims=True)
        return np.asarray(faces / (sizes + 1e-100))

    def _rows(self, samples: Samples) -> tuple[Floats, Jet]:
        """The two rows under the samples' multipliers: (2, 1 + inputs, samples)."""
        rows, jet = self._all_rows(samples.x, samples.kind)
        if self._plant.is_plain:
            return rows[:, 0], jet
        rows = np.einsum("rdup,rdp->rup", rows, samples.scenarios)
        rows[1, 0] += samples.lag
        return rows + np.einsum("fup,fp->up", self._faces(samples.x), samples.faces), jet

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
            if self._plant.target:
                distance, normal = self._to_target(x)
                x = x - self._frame @ (normal * distance.clip(-_STRIDE, 0) * (samples.kind == CLF))
            jet = self._template.at(x)
            normal = self._frame.T @ jet.h_slope
            length = np.linalg.norm(normal, axis=0)
            gap = ((jet.h - target) / length).clip(-_STRIDE * samples.on_level, _STRIDE)
            x = x - self._frame @ (normal * np.nan_to_num(gap / length))
        samples = replace(samples, x=x)
        if not self._plant.is_plain:
            samples = self._weighted(samples)
        rows, jet = self._rows(samples)
        gap = (jet.h - target) * self._scales(jet, x)[1]
        valid = np.where(samples.on_level, np.abs(gap), gap) < 1e-4
        if self._template.form is Form.GIVEN:
            valid &= ((self._plant.lo <= x) & (x <= self._plant.hi)).all(0)
        if self._plant.target:
            valid &= (samples.kind != CLF) | (self._to_target(x)[0] > -1e-3)
        # Where the dynamics are undefined there is no slope to follow: the prover will object.
        value = self._value(rows, samples.mix)
        return replace(samples, value=np.where(valid & np.isfinite(value), value, -np.inf))

    def _to_target(self, x: Floats) -> tuple[Floats, Floats]:
        """About how far outside the target each point lies, and the target's normal; both in z."""
        assert self._plant.target
        values = self._plant.target(x)
        length = np.linalg.norm(normal := self._frame.T @ values[1:], axis=0) + 1e-300
        return values[0] / length, normal / length

    def _weighted(self, samples: Samples) -> Samples:
        """With the multipliers that are worst where the samples stand."""
        plant, kind, count = self._plant, samples.kind, len(samples)
        if plant.is_plain and not self._mixes:
            return samples
        rows, jet = self._all_rows(samples.x, kind)
        rows, faces = np.nan_to_num(rows), np.nan_to_num(self._faces(samples.x))
        compat = (kind == COMPAT) & self._mixes
        # A row that is not asked for is a copy of the other.
        rows[0], rows[1] = (
            np.where(kind == RATE, rows[1], rows[0]),
            np.where(compat | (kind == RATE), rows[1], rows[0]),
        )
        faces[:, 0] = np.where(kind < POSITIVE, faces[:, 0], -1e6)
        size, lag = 2 * rows.shape[1], np.zeros(count)
        for turn in range(2 if plant.period else 1):
            flat = np.r_[rows.reshape(size, *rows.shape[2:]), faces]
            u, weights, _ = minimax(
                flat[:, 0],
                flat[:, 1:],
                plant.controls,
                np.full(count, plant.reach),
                4 if plant.is_plain else 8,
            )
            if plant.period and not turn:
                lag = compat * (1 - samples.depth) * self._lag(samples.x, jet, u)
                rows[1, :, 0] += lag
        shares = weights[:size].reshape(2, size // 2, count) + 1e-12
        shares += np.where(compat, 0, shares[::-1])
        total = weights[:size].sum(0) + 1e-9
        mix = np.where(compat, shares[0].sum(0) / shares.sum((0, 1)), kind != RATE)
        # A row with no multiplier may get one as the sample climbs: then its worst scenario counts.
        met = rows[:, :, 0] + (rows[:, :, 1:] * u).sum(2)
        shares += 1e-8 * (met == met.max(1, keepdims=True))
        scenarios = shares / shares.sum(1, keepdims=True)
        return replace(samples, mix=mix, scenarios=scenarios, faces=weights[size:] / total, lag=lag)

    def _lag(self, x: Floats, jet: Jet, u: Floats) -> Floats:
        rise = self._plant.held_rise(x, u, lambda x: self._template.at(x).h_slope[None])[0].max(0)
        return np.asarray(np.nan_to_num(rise * self._scales(jet, x)[1] / self._rate))

    def mixed(self, samples: Samples) -> Samples:
        """Evaluated where they stand, with their worst multipliers."""
        samples = self._weighted(samples)
        value = self._value(self._rows(samples)[0], samples.mix)
        return replace(samples, value=np.nan_to_num(value, nan=-np.inf))

    def fresh_samples(self, count: int, random: np.random.Generator) -> Samples:
        """New samples from the worst of many points, and some from anywhere."""
        origin, rim = self._plant.origin, self._region.points
        inner = origin + (rim - origin) * random.random(rim.shape[1]) ** 0.7
        inner = inner[:, self._template.level(inner) < 0]
        depth = np.clip(random.uniform(-1, 2, rim.shape[1]), 0, 1) if self._band else 0.0
        edge = self._placed(rim, COMPAT, depth)
        groups = [
            (self.project(edge, 4) if self._band else edge, count),
            (self._placed(self._beyond_target(inner), CLF), count // 2),
            (self._placed(inner[:, ::4], POSITIVE), 2),
        ]
        if self._plant.rate < np.inf:
            groups.append((self._placed(inner, RATE), count // 2))
        if self._template.can_stray:
            groups.append((self._placed(rim, CONTAINED), count // 2))
        chosen = edge[:0]
        for group, size in (pair for pair in groups if len(pair[0])):
            group = self.mixed(group)
            chosen += self.worst(group[np.argsort(-group.value)[: 4 * size]], size, 0.15)
            chosen += group[random.integers(len(group), size=size // 3)]
        return chosen

    def _beyond_target(self, x: Floats) -> Floats:
        """The points outside the target, and some on its edge."""
        if not self._plant.target:
            return x
        origin, outer = self._plant.origin, x[:, ~self._plant.in_target(x)]
        near, far = origin + 0 * outer[:, ::3], outer[:, ::3]
        for _ in range(12):
            within = self._plant.in_target(middle := (near + far) / 2)
            near, far = np.where(within, middle, near), np.where(within, far, middle)
        return np.hstack([outer, far])

    def at_counterexample(self, x: Floats, kind: int) -> Samples:
        """A sample at a counterexample."""
        depth = (-self._template.level(x) / self._band).clip(0, 1) if self._band else 0.0
        return self.mixed(self._placed(x, kind, depth * (kind == COMPAT)))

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
            step_size = (samples.step_size * np.where(better, 2, 0.2) * share).clip(1e-12, 1e3)
            pairs = zip(vars(tried).values(), vars(samples).values(), strict=True)
            samples = Samples(*(np.where(better, new, old) for new, old in pairs))
            samples = replace(samples, step_size=step_size)
        return samples

    def _at_target(self, samples: Samples) -> NDArray[np.bool_]:
        if not self._plant.target:
            return np.zeros(len(samples), dtype=bool)
        return np.asarray((samples.kind == CLF) & (self._to_target(samples.x)[0] < 1e-3))

    def _slopes(self, samples: Samples) -> tuple[Floats, Floats, Floats]:
        """The rows, the slope in z of their mix (states, 1 + inputs, samples), and C's normal."""
        n, count = samples.x.shape
        x = samples.x[:, None] + _DELTA * np.c_[np.zeros(n), self._frame][:, :, None]
        rows, jet = self._rows(
            replace(samples[np.tile(np.arange(count), n + 1)], x=x.reshape(n, -1))
        )
        rows = np.nan_to_num(rows).reshape(2, -1, n + 1, count)
        row = samples.mix * rows[0] + (1 - samples.mix) * rows[1]
        normal = self._frame.T @ jet.h_slope[:, :count]
        normal = np.nan_to_num(normal / np.linalg.norm(normal, axis=0))
        normal *= samples.on_level | (jet.h[:count] > -1e-4)
        if self._plant.target:
            normal = np.where(self._at_target(samples), -self._to_target(samples.x)[1], normal)
        return rows[:, :, 0], (row[:, 1:] - row[:, :1]).swapaxes(0, 1) / _DELTA, normal

    def _step(self, samples: Samples) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
        """The move in z and in the mix; then the input that answers it, and the outward slope."""
        rows, slopes, normal = self._slopes(samples)
        outward = (slopes * normal[:, None]).sum(0)
        radius = np.minimum(1, np.linalg.norm(self._z(samples.x), axis=0))
        mixes = (samples.kind == COMPAT) & self._mixes
        row = samples.mix * rows[0] + (1 - samples.mix) * rows[1]
        along = (slopes - normal[:, None] * outward) * radius
        slopes = np.concatenate([along, [(rows[0] - rows[1]) * mixes]])
        u, ascent = self._plant.proximal_input(row[1:], slopes, samples.step_size)
        # A mix that would leave [0, 1] stops at the end, and the rest of the step is found again.
        turn = (samples.mix + ascent[-1]).clip(0, 1) - samples.mix
        if (stopped := np.abs(turn - ascent[-1]) > 1e-12).any():
            row = row + slopes[-1] * turn * stopped
            slopes[-1] *= ~stopped
            u, ascent = self._plant.proximal_input(row[1:], slopes, samples.step_size)
        return ascent[:-1] * radius, turn, (u, outward[0] + (outward[1:] * u).sum(0))

    def _response(self, samples: Samples) -> tuple[Floats, Floats]:
        """For each row the velocity under the input that answers it, and the outward slope."""
        u, outward = self._step(
            replace(samples, step_size=np.maximum(samples.step_size, 1e-5) * 4)
        )[2]
        velocities = self._plant.velocities(samples.x, u)
        both = np.nan_to_num(np.einsum("sdp,rdp->rsp", velocities, samples.scenarios)) / self._rate
        return both, outward * ~self._at_target(samples)

    def velocities(self, samples: Samples) -> Floats:
        return np.asarray(self._response(samples)[0][1]) if len(samples) else samples.x

    def sensitivities(self, samples: Samples) -> Floats:
        """How the height of each sample's peak depends on the parameters: (parameters, samples)."""
        ((falling, velocity), outward), jet = self._response(samples), self._template.at(samples.x)
        for_v, for_h = self._scales(jet, samples.x)
        flows, positive = samples.kind < POSITIVE, samples.kind == POSITIVE
        on_v, on_h = samples.mix * for_v * flows, (1 - samples.mix) * for_h
        outward = np.where(samples.on_level, outward, np.maximum(outward, 0))
        decay = np.where(samples.kind == RATE, self._plant.rate / self._rate, 0)
        if self._plant.is_plain:
            result = jet.by_rate(velocity, on_h, on_v)
        else:
            result = jet.by_rate(velocity, on_h, 0) + jet.by_rate(falling, 0, on_v)
        result += jet.by_value(decay * on_h - outward * for_h, -_STATIC * for_v * positive)
        # The scales depend on the parameters too.
        v_part = on_v * (jet.v_slope * falling).sum(0) - _STATIC * for_v * positive * jet.v
        result -= self.rim.by_value(0, 1 / self._squares).mean(1)[:, None] * v_part / self.v_unit
        normal = self._frame @ self._frame.T @ jet.h_slope * for_h**2
        result -= jet.by_rate(normal, on_h * ((jet.h_slope * velocity).sum(0) + decay * jet.h), 0)
        # So does the depth of the band, through τ.
        deepening = self._template.by_temperature * self._band / self._template.temperature
        result -= np.outer(deepening, outward * for_h * samples.depth)
        return np.nan_to_num(result)
