"""Finds what a spec with a rest point lacks of the barrier, V, the band and a target."""

from dataclasses import replace

import numpy as np

from clbf.backends.protocol import Verdict
from clbf.compiler.frontend.model import Model
from clbf.problem import loads
from clbf.synthesis import constraints
from clbf.synthesis.cegis import CegisLoop
from clbf.synthesis.stabilization import preconditions
from clbf.synthesis.stabilization.fit_lyapunov_and_band import Completion
from clbf.synthesis.stabilization.grow_set import Growth
from clbf.synthesis.stabilization.initial_guesses import level_sets
from clbf.synthesis.stabilization.plant import Plant
from clbf.synthesis.stabilization.repair import Proposal
from clbf.synthesis.stabilization.sqp import Fitter
from clbf.synthesis.stabilization.target import with_targets
from clbf.synthesis.stabilization.template import FunctionBasis


class StabilizationSearch:
    def __init__(self, model: Model, cegis: CegisLoop, seed: int) -> None:
        """Raises `SpecError` for a plant that no design could serve."""
        self._cegis, self._random = cegis, np.random.default_rng(seed)
        self._drifts = not model.target and preconditions.disturbance_moves_rest_point(model)
        self.stand_in = preconditions.stand_in(model, self._drifts)
        """The spec with placeholders for what it lacks."""
        self._model = model = preconditions.about_rest_point(model)
        preconditions.check_clearance(model)
        self._plant = Plant(model)
        if not (model.barrier and model.lyapunov):
            preconditions.check_stabilizable(self._plant)
            if model.lyapunov:
                preconditions.check_lyapunov(self._plant)

    def run(self, band: float | None) -> str:
        """`band` suits the two functions, if both are given. Says what stood in the way."""
        model, cegis = self._model, self._cegis
        if not self._drifts:
            return self._search(self._plant, band)
        obstacle = "no level set of an LQR function holds against the disturbance"
        for text in with_targets(FunctionBasis(self._plant, 2), self._random):
            aimed = loads(text, model.spec.source.name)._model
            obstacle = self._search(Plant(replace(aimed, equilibrium=model.equilibrium)), band)
            if cegis.best:
                break
        return obstacle

    def _chosen_band(self, model: Model) -> float | None:
        result = self._cegis.verifier.decide(model, ["compat"])
        return result.band if result and result.verdict == Verdict.VERIFIED else None

    def _search(self, plant: Plant, band: float | None) -> str:
        model, cegis, random = plant.model, self._cegis, self._random
        plant.initial = constraints.initial_points(model, np.random.default_rng(0))
        basis = FunctionBasis(plant, 2)
        fitter = Fitter(len(model.states), random, cegis.verifier.tick)
        completion = Completion(fitter, cegis)
        obstacle = "no V was found for this barrier; leave the barrier out to have both found"
        if not model.barrier:
            grown = Growth(fitter, cegis).run(level_sets(basis, fitter, random))
            obstacle = "no level set around the equilibrium could be verified"
            if grown and not grown.iterate.holds_initial:
                obstacle = "the largest set that was found lacks part of the initial set"
        elif not model.lyapunov:
            any(map(completion.find_lyapunov, level_sets(basis, fitter, random)[:2]))
        else:
            band = band or plant.band or self._chosen_band(model)
            obstacle = (
                "the two functions of the spec do not verify with a target around the equilibrium"
            )
            if band:
                completion.adopt(basis, band)
        if isinstance(cegis.best, Proposal) and not (
            model.band or (model.barrier and model.lyapunov)
        ):
            completion.widen_band(cegis.best)
        return obstacle
