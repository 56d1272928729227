"""Finds barriers alone: from a first guess, through ever richer templates and thinner margins."""

from dataclasses import replace

import numpy as np

from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.printing import assignments
from clbf.problem import loads
from clbf.synthesis.cegis import Candidate, CegisLoop
from clbf.synthesis.safety import template_refinements
from clbf.synthesis.safety.emit_spec import completed
from clbf.synthesis.safety.initial_guesses import Guesses, Start
from clbf.synthesis.safety.setting import Setting
from clbf.synthesis.safety.sqp import Fitter, Iterate
from clbf.synthesis.verifier import OutOfTime

_MARGIN, _THINNEST, _THICKEST = 0.02, 0.004, 0.35
_HELD_MARGIN = 0.08
"""The first margin with a `period`, whose proof grows much faster as the margin thins."""
_STEPS = 30
"""Of one stage of growth."""
_LOOKS_PER_SECOND, _FEWEST_LOOKS = 3, 300
"""The falsifier's allowance follows the time-out, and not the clock, so that runs repeat."""
_WORTH, _WORTH_A_TERM = 0.005, 1.5e-4
"""The share by which C must grow to be worth a proof, and the more for each further term."""
_LEAP = 0.1
"""A gain that is proved at once, though growth goes on."""
_PRUNING = 0.1
"""A term is dropped if its face then moves by less than this many times the margin."""
_PROOFS = 2.5
_REPAIRS = 8


class SafetySearch:
    def __init__(self, model: Model, cegis: CegisLoop, seed: int) -> None:
        random, tick = np.random.default_rng(seed), cegis.verifier.tick
        self._setting = setting = Setting(model, random)
        self._cegis, self._fitter = cegis, Fitter(setting, random, tick)
        self._allowance = max(_LOOKS_PER_SECOND * cegis.verifier.timeout, _FEWEST_LOOKS)
        self._proved: Iterate
        self._terms = 0
        """These two are of the best, once there is one."""
        self._keeps_walls = False
        self._unruly: set[int | None] = set()
        """The constraints whose barrier has spoilt a fit. The others may still get richer."""
        self._nearest: Iterate | None = None
        """The first guess that came nearest to holding, of those that did not."""

    def run(self) -> str:
        """Says what stood in the way, in case nothing is found."""
        setting, cegis = self._setting, self._cegis
        if obstacle := setting.contradiction():
            return obstacle
        guesses = Guesses(setting, cegis.verifier.tick)
        for start in guesses:
            best = cegis.best.volume.value if cegis.best else 0
            if self._spent or (best and start.cloud.volume(start.template) < 1.2 * best):
                continue
            iterate = self._feasible(start)
            if iterate and (iterate := self._submit(iterate, start.name)):
                self._refine(iterate)
                if cegis.best and cegis.best.volume.value > 0.7 * guesses.promise:
                    break
        return self._obstacle(guesses)

    @property
    def _spent(self) -> bool:
        """Until something is found, only the time-out ends the search."""
        spent = self._cegis.has_spent(_PROOFS) or self._fitter.looks > self._allowance
        return spent and bool(self._cegis.best)

    def _feasible(self, start: Start) -> Iterate | None:
        """The guess, mended. It gets more freedom if it cannot be, or only by shrinking much."""
        setting, fitter = self._setting, self._fitter
        margin = _HELD_MARGIN if setting.plant.period else _MARGIN
        iterate = guess = fitter.examine(start.template, margin, start.cloud)
        fallback, thinned = None, False
        while not self._spent:
            if guarded := template_refinements.guarded(setting, iterate):
                iterate = guess = fitter.revise(iterate, guarded)
            iterate = fitter.restore_feasibility(fitter.grow(iterate, _STEPS), patience=1)
            ample = iterate.volume > 0.6 * guess.volume
            if iterate.holds(0.2) and iterate.volume > (fallback.volume if fallback else 0):
                fallback = iterate
                if ample or not start.is_rough:
                    break
            elif iterate.volume and (not self._nearest or iterate.worst < self._nearest.worst):
                self._nearest = iterate
            if template_refinements.guarded(setting, iterate) and iterate.volume:
                continue
            base = iterate if ample else guess
            if richer := template_refinements.richer(setting, base.template):
                iterate = fitter.revise(base, richer)
                guess = guess if ample else iterate
            elif thinned or fallback or not base.template.columns:
                break
            else:
                iterate, thinned = fitter.revise(replace(base, margin=margin / 5)), True
            if fallback and iterate.template.freedom > 3 * fallback.template.freedom:
                break
        return fallback

    def _refine(self, iterate: Iterate) -> None:
        """A move that gains too little may still open the way for the next. Two such end it."""
        setting, misses, self._unruly = self._setting, 0, set()
        iterate = self._grown(iterate, "growth", 4 * _WORTH)
        while misses < 2 and not self._spent and self._room() > 2 * _WORTH:
            before = iterate.volume
            if richer := template_refinements.richer(setting, iterate.template, self._unruly):
                iterate = self._grown(self._fitter.revise(iterate, richer), "richer barriers")
            misses = 0 if iterate.volume > before * (1 + 2 * _WORTH) else misses + 1
        iterate = self._proved
        while iterate.margin > 1.5 * _THINNEST and not (self._spent or self._cegis.strained):
            best, thinner = self._cegis.best, replace(iterate, margin=iterate.margin / 2.5)
            iterate = self._grown(thinner, "thinner margin")
            if self._cegis.best is best:
                break

    def _room(self) -> float:
        assert self._cegis.best
        return self._cegis.best.volume.safe / self._cegis.best.volume.value - 1

    def _grown(self, iterate: Iterate, step: str, least: float = _WORTH) -> Iterate:
        """Grows it for as long as that pays, and has the result proved if it is worth that."""
        fitter, verifier = self._fitter, self._cegis.verifier
        needed, stage = 2 * verifier.seconds, 0.0
        while True:
            before, start = iterate.volume, verifier.remaining
            grown = fitter.restore_feasibility(fitter.grow(iterate, _STEPS), patience=1)
            if not grown.holds(0):
                grown = self._salvaged(grown)
            iterate = grown if grown.holds(0) and grown.volume > before else iterate
            stage = start - verifier.remaining
            hurried = verifier.remaining < needed + 3 * stage
            done = hurried or self._spent or iterate.volume < before * (1 + 2 * _WORTH)
            if done or iterate.volume > self._proved.volume * (1 + _LEAP):
                # While richer barriers are yet to be tried, a small gain can wait for its proof.
                if iterate.volume > self._proved.volume * (1 + (_WORTH if hurried else least)):
                    self._submit(iterate, step)
                if hurried:
                    raise OutOfTime
                if done:
                    return iterate

    def _salvaged(self, iterate: Iterate) -> Iterate:
        """With the barrier that fails worst as it was last proved. The others keep their gains."""
        setting, fitter, parts = self._setting, self._fitter, iterate.template.current()
        if not len(iterate.samples):
            return iterate
        culprit = int(iterate.falsifier.blame(iterate.samples[:1]).argmax())
        wall, richness = parts[culprit].wall, parts[culprit].richness or 0
        for old in self._proved.template.current():
            if old.wall == wall and old.richness is not None and old.richness < richness:
                self._unruly.add(wall)
                parts[culprit] = setting.fitted(wall, old.richness, old.coefficients)
                iterate = fitter.revise(iterate, setting.template(parts))
                break
        return fitter.restore_feasibility(iterate, patience=1)

    def _submit(self, iterate: Iterate, step: str) -> Iterate | None:
        """Proves a template near it, mending it at each counterexample, if that is a gain."""
        setting, fitter, cegis = self._setting, self._fitter, self._cegis
        lean = template_refinements.pruned(setting, iterate, _PRUNING * _MARGIN)
        leaner = fitter.grow(fitter.revise(iterate, lean), 6, 0.003)
        leaner = fitter.restore_feasibility(leaner, 10, patience=1)
        if leaner.holds(0.2) and leaner.volume > 0.98 * iterate.volume:
            iterate = leaner
        for attempt in range(_REPAIRS):
            iterate = fitter.restore_feasibility(iterate)
            if not (iterate.holds(0.1) and iterate.volume):
                return None
            candidate = self._written(iterate, iterate.margin / 100 * 0.5**attempt)
            terms = iterate.template.freedom
            worth = 1 + _WORTH + _WORTH_A_TERM * max(terms - self._terms, 0)
            if cegis.best and candidate.volume.value < cegis.best.volume.value * worth:
                return None
            if cegis.prove(candidate, step):
                self._proved, self._terms = iterate, terms
                return iterate
            slight = cegis.best and iterate.volume < self._proved.volume * (1 + 4 * _WORTH)
            if slight and not cegis.last_result:
                break  # A thicker margin would shrink the proof, but cost all of so small a gain.
            iterate = self._mended(iterate)
            if (cegis.best and cegis.has_spent(_PROOFS)) or iterate.margin > _THICKEST:
                break
        return None

    def _mended(self, iterate: Iterate) -> Iterate:
        """With a sample at the counterexample, and a thicker margin unless that explains it."""
        cegis, known, margin = self._cegis, iterate.samples.x, iterate.margin
        name, x = cegis.counterexample or (cegis.verifier.obligation, known[:, :0])
        if name == "contained" and not self._keeps_walls:
            self._keeps_walls = True
        elif name == "initial" and x.size:
            self._fitter.initial = np.c_[self._fitter.initial, x]
        else:
            known, falsifier = np.c_[known, x], iterate.falsifier
            seen = (
                falsifier.judged(falsifier.projected(x)).value.max(initial=-np.inf)
                if x.size
                else -np.inf
            )
            margin *= 1 if seen > -margin / 2 else 2
        return self._fitter.examine(iterate.template, margin, iterate.cloud, known, 0.002, 3)

    def _written(self, iterate: Iterate, tolerance: float) -> Candidate:
        idle = () if self._keeps_walls else template_refinements.idle_walls(iterate)
        text = completed(self._setting, iterate, tolerance, idle)
        problem = loads(text, self._setting.model.spec.source.name)
        return Candidate(
            problem, np.diag(iterate.cloud.units), iterate.cloud.inside(iterate.template)
        )

    def _obstacle(self, guesses: Guesses) -> str:
        setting, nearest = self._setting, self._nearest
        lines = ["no barrier was found"]
        if not guesses.promise and guesses.escapes.any():
            label = setting.constraints[int(guesses.escapes.argmax())].label
            lines.append(
                f"every run of every backup controller broke a constraint, most often {label}"
            )
        elif guesses.lost_start is not None:
            state = assignments(dict(zip(setting.model.states, guesses.lost_start, strict=True)), 3)
            lines.append(f"no backup controller kept the run safe from the initial state {state}")
        if nearest and nearest.worst > 0:
            state = assignments(
                dict(zip(setting.model.states, nearest.samples.x[:, 0], strict=True)), 3
            )
            lines.append(f"on the nearest fit no input kept the state in C at {state}")
        return "\n".join(lines)
