"""Where the search begins: barriers that are fitted to what backup controllers can keep."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.synthesis.safety.backup import LOST, Backup, Rollouts, Simulator
from clbf.synthesis.safety.features import RICHEST
from clbf.synthesis.safety.geometry import Cloud
from clbf.synthesis.safety.linear_program import certificate
from clbf.synthesis.safety.setting import Setting
from clbf.synthesis.safety.template import Part, Template

_SCOUTS, _RUNS = 256, 3000
"""So many runs rank a controller, and so many make the data for a fit."""
_FINALISTS = 3
_PROGRAM = 700
"""A linear program gets so many safe runs, and so many others."""
_NEAR = 0.05
"""Runs count for most that come this near to a constraint, from either side."""
_FAITHFUL = 0.03
"""A fit will do if it misjudges no more runs than this share of those that are safe."""


@dataclass(frozen=True)
class Start:
    name: str
    template: Template
    cloud: Cloud
    is_rough: bool = True
    """Whether it may be far from holding."""


class Guesses:
    def __init__(self, setting: Setting, tick: Callable[[], None]) -> None:
        self._setting, self._tick = setting, tick
        self._simulator = Simulator(setting.walls, setting.scales, setting.allowed, tick)
        self.escapes = np.zeros(len(setting.constraints))
        """For each constraint, the share of the best controller's runs that break it first."""
        self.promise = 0.0
        """The volume of the set that this controller keeps."""
        self.lost_start: Floats | None = None
        """An initial state from which it does not keep the run safe."""

    def __iter__(self) -> Iterator[Start]:
        """The most promising first."""
        setting, simulator = self._setting, self._simulator
        walls = Start("constraints", setting.walls, setting.cloud)
        if not setting.lost[1].size:
            self.promise = setting.cloud.volume(setting.walls)
            yield walls
        scouts, initial = setting.allowed[:, :_SCOUTS], setting.initial
        initial = initial[:, :: max(initial.shape[1] // 32, 1)]
        ranked = []
        for backup in simulator.backups():
            runs = simulator.run(backup, np.c_[scouts, initial])
            kept = runs.safe
            merit = kept[: scouts.shape[1]].mean() - (~kept[scouts.shape[1] :]).sum()
            ranked.append((merit, backup, runs))
        ranked.sort(key=lambda entry: -entry[0])
        runs = ranked[0][2]
        self.escapes, kept = runs.first_broken.mean(1), runs.safe
        self.promise = kept[: scouts.shape[1]].mean() * setting.cloud.volume(setting.walls)
        self.lost_start = next(iter(initial.T[~kept[scouts.shape[1] :]]), None)
        hopeful = [backup for _, backup, runs in ranked if runs.kept or backup.shape is not None]
        for backup in hopeful[:_FINALISTS]:
            yield from self._from_rollouts(backup)
        if setting.lost[1].size:
            yield walls
        for _, backup, _ in ranked:
            yield from self._level_set(backup)

    def _from_certificate(self, backup: Backup, x: Floats, runs: Rollouts) -> Part | None:
        """It must hold the initial set, or else the states whose runs stay safest."""
        setting, peaks = self._setting, runs.peaks.max(0, initial=-1)
        held = setting.initial[:, :: max(setting.initial.shape[1] // 200, 1)]
        if not held.size:
            held = x[:, peaks < 0.8 * peaks.min()][:, :200]
        kept, lost = x[:, peaks < 0][:, :_PROGRAM], x[:, peaks >= 0][:, :_PROGRAM]
        for richness in (1, 2, 4) if lost.size else ():
            self._tick()
            if part := certificate(setting, backup, held, kept, lost, richness):
                return part
        return None

    def _from_rollouts(self, backup: Backup) -> Iterator[Start]:
        setting, cloud = self._setting, self._setting.cloud
        for _ in range(3):
            x = np.c_[cloud.inside(setting.walls)[:, :_RUNS], setting.lost[0][:, : _RUNS // 5]]
            runs = self._simulator.run(backup, x)
            before, cloud = cloud, cloud.fitted(x[:, runs.safe])
            if runs.kept > 0.15 or cloud is before:
                break
        if runs.kept * x.shape[1] >= 20:
            # A constraint that some input always keeps needs no barrier beside it, as a rule.
            walls = np.intersect1d(
                np.flatnonzero(runs.first_broken.any(1)), setting.lost[1]
            ).tolist()
            parts = [self._fit(wall, x, runs) for wall in walls]
            template = setting.template([*parts, *setting.walls.parts])
            fit = [Start(f"{backup.name} runs", template, cloud)]
            # With no input the runs trace the largest set itself, where a fit finds no margin.
            yield from fit if setting.plant.controls.count else ()
            if part := self._from_certificate(backup, x, runs):
                template = setting.template([part, *setting.walls.parts])
                yield Start("linear program", template, cloud, False)
            yield from () if setting.plant.controls.count else fit

    def _fit(self, wall: int, x: Floats, runs: Rollouts) -> Part:
        """The plainest barrier that tells the runs which break this constraint from the others."""
        setting, peaks = self._setting, runs.peaks[wall].clip(None, LOST)
        decisive = (np.delete(runs.peaks, wall, 0) < 0).all(0)
        fits = []
        for richness in range(1, RICHEST):
            part = setting.fitted(wall, richness, {})
            monomials = setting.template([part]).monomials
            table = np.nan_to_num(monomials.values(x))[
                [monomials.index[m] for m in part.coefficients]
            ]
            weights = _hinge_fit(table, peaks, np.where(decisive, 1, 0.1))
            wrong = (decisive & ((weights @ table < 0) != (peaks < 0))).mean() / runs.kept
            terms = dict(zip(part.coefficients, weights.tolist(), strict=True))
            fits.append((wrong + richness * _FAITHFUL / 2, Part(terms, wall, richness)))
            if wrong < _FAITHFUL / 2:
                break
        return min(fits, key=lambda fit: fit[0])[1]

    def _level_set(self, backup: Backup) -> Iterator[Start]:
        """An ellipsoid on which a regulator makes its quadratic fall."""
        setting, plant = self._setting, self._setting.plant
        if backup.shape is None or backup.centre is None:
            return
        centre, frame = backup.centre[:, None], np.linalg.inv(np.linalg.cholesky(backup.shape)).T
        rays = np.random.default_rng(0).standard_normal((len(centre), 1000))
        rays = frame @ (rays / np.linalg.norm(rays, axis=0))
        for radius in np.abs(plant.widths[:, None] / rays).min() * np.geomspace(1.5, 0.003, 40):
            x, normals = centre + radius * rays, backup.shape @ rays
            u = plant.saturated(x, backup.offset[:, None] + backup.gain @ x)
            rows = np.einsum("sp,sdup->dup", normals, plant.fields(x))
            falls = (rows[:, 0] + (rows[:, 1:] * u).sum(1) < 0).all()
            if falls and (setting.walls.values(x) < 0).all():
                part = setting.fitted(None, 0, {})
                monomials = setting.template([part]).monomials
                shells = np.linspace(0.3, 1.3, x.shape[1])
                table = monomials.values(centre + radius * shells * rays)
                table = table[[monomials.index[m] for m in part.coefficients]]
                weights = _least_squares(table, shells**2 - 1, np.ones(len(shells)))
                part = Part(dict(zip(part.coefficients, weights.tolist(), strict=True)), None, 0)
                template = setting.template([part, *setting.walls.parts])
                yield Start("LQR level set", template, setting.cloud.fitted(x), False)
                return


def _hinge_fit(table: Floats, targets: Floats, relevance: Floats) -> Floats:
    """Least squares, in which it costs little to be further from 0 than the target is.

    It costs next to nothing where a run was ended early, so that its peak is not known.
    """
    leniency = np.where(targets < LOST, 0.1, 1e-3)
    weights = emphasis = relevance / (np.abs(targets) + _NEAR) ** 2
    for _ in range(5):
        coefficients = _least_squares(table, targets, weights)
        beyond = (coefficients @ table - targets) * targets > 0
        weights = emphasis * np.where(beyond, leniency, 1)
    return coefficients


def _least_squares(table: Floats, targets: Floats, weights: Floats) -> Floats:
    gram = (table * weights) @ table.T
    units = np.sqrt(np.diag(gram)) + 1e-150
    gram = gram / np.outer(units, units) + 1e-7 * np.eye(len(gram))
    return np.asarray(np.linalg.solve(gram, table @ (weights * targets) / units) / units)
