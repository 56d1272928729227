"""Why no search could succeed, where the equilibrium alone shows that."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import gradient
from clbf.compiler.symbolic.expr import Expr, substitute
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.grammar.diagnostics import Span, SpecError, error
from clbf.grammar.syntax import INPUT_KINDS, Kind
from clbf.problem import loads
from clbf.synthesis.stabilization.plant import Plant
from clbf.synthesis.stabilization.emit_spec import with_placeholders

_NEGLIGIBLE = 1e-9
"""As a share of the fastest rate of the linearization."""


def stand_in(model: Model) -> Model:
    """The model with placeholders for what it lacks. Raises `SpecError` if it has no rest point."""
    text = with_placeholders(model)
    try:
        return loads(text, model.spec.source.name)._model
    except SpecError as failure:
        # An error that points at the placeholder points at nothing in the user's file.
        placeholder = text.rfind("lyapunov")
        own = model.spec.of_kind("state")[0].span
        raise SpecError(
            [
                replace(d, span=own) if d.span.start >= placeholder else d
                for d in failure.diagnostics
            ]
        ) from None


def check_clearance(model: Model) -> None:
    """Raises `SpecError` unless the equilibrium lies strictly within the constraints."""
    why = "C must hold a neighbourhood of the equilibrium: relax the bound, or move the equilibrium"
    for name, constraints in (("the safe set", model.safe), ("a cut", model.cuts)):
        for constraint in constraints if name == "the safe set" or not model.barrier else ():
            if (sign := _sign_at_rest(model, constraint.term.expr)) != -1:
                place = "outside" if sign else "on the edge of"
                raise error(constraint.span, f"the equilibrium lies {place} {name}", why)
    for interval in model.domain:
        if any(_sign_at_rest(model, face) != -1 for face in interval.constraints):
            message = f"the equilibrium lies on the edge of the domain `{interval}`"
            raise error(_declaration(model, interval.name, "state"), message, why)


def check_stabilizable(plant: Plant) -> None:
    """Raises `SpecError` unless an admissible linear feedback stabilizes the equilibrium."""
    model = plant.model
    for name, row in zip(model.states, np.c_[plant.a, plant.b], strict=True):
        if not np.isfinite(row).all():
            message = "the dynamics have no derivative at the equilibrium"
            raise error(_declaration(model, name, "dynamics"), message, "a proof there needs one")
    a, b = plant.scaled_linearization()
    if mode := _unstabilizable_mode(a, b):
        raise _unstabilizable(plant, *mode)
    if _unstabilizable_mode(a, b[:, plant.movable]):
        stuck = [name for name, free in zip(plant.inputs, plant.movable, strict=True) if not free]
        needed = next(name for name in stuck if b[:, plant.inputs.index(name)].any())
        raise error(
            _declaration(model, needed, *INPUT_KINDS),
            f"the equilibrium lies on the edge of the input set: `{needed}` is at a limit there, "
            "and the plant is not stable without it",
            "the proof needs room to both sides: widen the input set, join opposed inputs in one, "
            "or choose an equilibrium whose input lies inside the set",
        )


def check_lyapunov(plant: Plant) -> None:
    """Raises `SpecError` unless the user's V works near the equilibrium."""
    model = plant.model
    assert model.lyapunov
    v, span = model.lyapunov.value.expr, model.spec.of_kind("lyapunov")[0].span
    hint = "mend it, or leave it out to have one found"
    if any(_sign_at_rest(model, e) != 0 for e in (v, *gradient(v, model.states))):
        raise error(span, "V and its gradient must be 0 at the equilibrium", hint)
    p = plant.curvature() * np.outer(plant.state_units, plant.state_units)
    if not (np.isfinite(p).all() and np.linalg.eigvalsh(p)[0] > 1e-13 * np.abs(p).max()):
        raise error(span, "the Hessian of V at the equilibrium is not positive definite", hint)
    a, b = plant.scaled_linearization()
    unsteered = linalg.null_space(np.r_[b[:, plant.movable].T @ p, np.zeros((1, len(p)))])
    rates = np.linalg.eigvalsh(unsteered.T @ (a.T @ p + p @ a) @ unsteered)
    if rates.max(initial=-np.inf) > -1e-13 * np.abs(p).max():
        message = "no input makes dot(V) a negative definite form at the equilibrium"
        raise error(span, message, hint)


def _sign_at_rest(model: Model, expr: Expr) -> int | None:
    point = dict(zip(model.states, model.equilibrium.state, strict=True))
    return ball_arithmetic.sign(substitute([expr], point)[0])


def _declaration(model: Model, name: str, *kinds: Kind) -> Span:
    return next(
        statement.span
        for statement in model.spec.of_kind(*kinds)
        if any(n.kind == "name" and n.text == name for n in statement.children[0].postorder())
    )


def _unstabilizable_mode(a: Floats, b: Floats) -> tuple[complex, Floats] | None:
    """The least stable mode that no input reaches, unless it decays: its rate and its states."""
    hidden = np.eye(len(a))
    reach = b / np.maximum(np.linalg.norm(b, axis=0), 1e-300)
    while hidden.size and reach.size:
        axes, sizes, _ = np.linalg.svd(hidden.T @ reach)
        rank = int((sizes > _NEGLIGIBLE).sum())
        reach, hidden = a @ hidden @ axes[:, :rank], hidden @ axes[:, rank:]
    if not hidden.size:
        return None
    rates, vectors = np.linalg.eig(hidden.T @ a.T @ hidden)
    worst = rates.real.argmax()
    if rates[worst].real < -_NEGLIGIBLE:
        return None
    return complex(rates[worst]), np.abs(hidden @ vectors[:, worst])


def _unstabilizable(plant: Plant, rate: complex, weights: Floats) -> SpecError:
    states = plant.model.states
    names = ", ".join(
        f"`{x}`" for x, w in zip(states, weights, strict=True) if w > weights.max() / 100
    )
    span = _declaration(plant.model, states[weights.argmax()], "dynamics")
    if rate.real > 1e-7:
        return error(
            span,
            f"the plant cannot be stabilized: at the equilibrium a mode in {names} grows at the "
            f"rate {rate.real * plant.speed:.3g}, and no input reaches it",
            "check the signs in the dynamics, and which states the inputs drive",
        )
    return error(
        span,
        f"the linearization cannot be stabilized: at the equilibrium a mode in {names} does not "
        "decay, and no input reaches it",
        "the proof needs exponential stability; leave out a state that need not settle, "
        "or write the plant about a steady motion",
    )
