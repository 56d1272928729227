"""Ways to give the barriers more freedom, or less."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from clbf.synthesis.safety.features import RICHEST
from clbf.synthesis.safety.setting import Setting
from clbf.synthesis.safety.sqp import Iterate
from clbf.synthesis.safety.template import Template

_SETBACK = 0.02
"""A new barrier starts so far inside its constraint."""
_MOST_PARAMETERS = 600


def richer(
    setting: Setting, template: Template, spared: Collection[int | None] = ()
) -> Template | None:
    """Each fitted barrier, but those of the `spared` constraints, gets more monomials."""
    parts = template.current()
    for i, part in enumerate(parts):
        if part.richness is not None and part.wall not in spared:
            size = len(setting.fitted(part.wall, part.richness, part.coefficients).coefficients)
            for richness in range(part.richness + 1, RICHEST + 1):
                parts[i] = setting.fitted(part.wall, richness, part.coefficients)
                if len(parts[i].coefficients) > size:
                    break
    grown = any(
        new.richness != old.richness for new, old in zip(parts, template.parts, strict=True)
    )
    freer = setting.template(parts)
    return freer if grown and template.freedom < freer.freedom <= _MOST_PARAMETERS else None


def guarded(setting: Setting, iterate: Iterate) -> Template | None:
    """With a barrier of its own for each constraint that fails and has none."""
    template, samples = iterate.template, iterate.samples
    count, parts = len(template.columns), template.current()
    blame = iterate.falsifier.blame(samples[samples.value > -iterate.margin / 2])
    failing = blame[count:, blame[:count].sum(0) < 0.01].max(1, initial=0) > 0.2
    taken = {part.wall for part in parts[:count]}
    new = [
        setting.fitted(part.wall, 1, {**part.coefficients, (): part.coefficients[()] + _SETBACK})
        for part, fails in zip(parts[count:], failing, strict=False)
        if fails and part.wall not in taken
    ]
    return setting.template([*parts, *new]) if new else None


def idle_walls(iterate: Iterate) -> list[int]:
    """The constraints that the fitted barriers keep C well clear of."""
    template = iterate.template
    x = np.c_[iterate.cloud.inside(template), iterate.samples.x, iterate.scatter.x]
    pairs = zip(template.parts, template.values(x).max(1), strict=True)
    return [
        p.wall for p, top in pairs if p.richness is None and p.wall is not None and top < -_SETBACK
    ]


def pruned(setting: Setting, iterate: Iterate, tolerance: float) -> Template:
    """Without the barriers that bound nothing, and the terms that the others can stand in for.

    A term goes if its face then moves by less than the tolerance, in the mean.
    """
    template, cloud = iterate.template, iterate.cloud
    parts, values = template.current(), cloud.values(template)
    needed = ((values > 0) & ((values > 0).sum(0) == 1)).any(1)
    needed |= (template.values(iterate.samples.x) > -0.01).any(1)
    for i, metric in enumerate(cloud.metrics(template)):
        terms, units = list(parts[i].coefficients), np.sqrt(np.diag(metric)) + 1e-150
        weights = np.array([*parts[i].coefficients.values()]) * units
        inverse = np.linalg.inv(metric / np.outer(units, units) + 1e-9 * np.eye(len(terms)))
        kept, budget = np.ones(len(terms), dtype=bool), 4 * tolerance**2
        while kept.sum() > 2:
            costs = np.where(kept, weights**2 / np.diag(inverse), np.inf)
            costs[terms.index(())] = np.inf
            if costs[j := costs.argmin()] > min(tolerance**2, budget):
                break
            budget, kept[j], pull = budget - costs[j], False, inverse[:, j] / inverse[j, j]
            weights, inverse = weights - weights[j] * pull, inverse - np.outer(pull, inverse[j])
        pairs = zip(terms, (weights / units).tolist(), kept, strict=True)
        parts[i] = replace(parts[i], coefficients={m: w for m, w, keep in pairs if keep})
    return setting.template(
        [p for p, need in zip(parts, needed, strict=True) if need or p.richness is None]
    )
