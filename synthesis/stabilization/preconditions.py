"""Why no search could succeed, where the equilibrium alone shows that."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from clbf.compiler.frontend.elaborate_statements import build_model
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.goal import Equilibrium
from clbf.compiler.ir.sets import Interval
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import gradient
from clbf.compiler.symbolic.expr import ONE, Expr, const, substitute
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats
from clbf.compiler.symbolic.piecewise import simplified
from clbf.grammar.diagnostics import Span, SpecError, error
from clbf.grammar.syntax import INPUT_KINDS, Kind
from clbf.problem import loads
from clbf.synthesis.affine_model import AffineModel, disturbance_centre
from clbf.synthesis.constraints import avoidances, cloud, faces, inequalities, stated
from clbf.synthesis.rest_points import numeric_rest_point
from clbf.synthesis.spec_writer import rounded, with_placeholders
from clbf.synthesis.stabilization.plant import Plant

_NEGLIGIBLE = 1e-9
"""As a share of the fastest rate of the linearization."""


def _at_rest(model: Model) -> tuple[list[Expr], dict[str, Expr]]:
    """The rates at the equilibrium under its solved input; and the centre of the disturbances."""
    rest = build_model(model.spec, at_rest=True).equilibrium
    point = dict(zip(model.states + model.inputs, rest.state + rest.input, strict=True))
    limits = substitute(model.input_set.constraints, point)
    admissible = all(ball_arithmetic.sign(limit) in (-1, 0) for limit in limits)
    return substitute(model.dynamics, point) if admissible else [ONE], disturbance_centre(model)


def _is_rest_point(model: Model) -> bool:
    """With the disturbance at its centre."""
    return all(ball_arithmetic.sign(rate) == 0 for rate in substitute(*_at_rest(model)))


def rests_inside(model: Model) -> bool:
    """Whether the equilibrium is a rest point strictly inside the domain and the safe set."""
    walls = [c.term.expr for c in model.safe] + [f for x in model.domain for f in x.constraints]
    clear = (any(_sign_at_rest(model, t) == 1 for t in inequalities(r)) for r in model.unsafe)
    inside = all(_sign_at_rest(model, wall) == -1 for wall in walls) and all(clear)
    return inside and _is_rest_point(model)


def disturbance_moves_rest_point(model: Model) -> bool:
    if not (model.disturbances.names and _is_rest_point(model)):
        return False
    known = {
        f.name: f.lo for f in model.disturbances.factors if isinstance(f, Interval) and f.is_point
    }
    return any(simplified(rate).variables for rate in substitute(_at_rest(model)[0], known))


def about_rest_point(model: Model) -> Model:
    """With the rest input solved for. A target that lacks the equilibrium gets a rest point."""
    model = replace(model, equilibrium=build_model(model.spec, at_rest=True).equilibrium)
    target = model.target
    if not target or (_sign_at_rest(model, target.term.expr) == -1 and rests_inside(model)):
        return model
    plant, depth = AffineModel(model), Evaluator([target.term.expr], model.states)
    bounds = Evaluator(
        [
            target.term.expr,
            *(c.expr for c in (*stated(model), *avoidances(model), *faces(model, model.states))),
        ],
        model.states,
    )
    points = cloud(model, 2**12, np.random.default_rng(0))
    starts = (
        minimize(lambda x: depth(x)[0], x, method="Nelder-Mead").x
        for x in points.T[np.argsort(depth(points)[0])[:1]]
    )
    for start in (*starts, *points.T[np.argsort(bounds(points).max(0))[:16]]):
        if (rest := numeric_rest_point(plant, start)) and (bounds(rest[0]) < 0).all():
            state = tuple(
                const(rounded(x, 1e-5 * w)) for x, w in zip(rest[0], plant.widths, strict=True)
            )
            inputs = dict(zip(model.inputs, model.equilibrium.input, strict=True))
            inputs |= zip(plant.free.names, map(const, rest[1].tolist()), strict=True)
            return replace(model, equilibrium=Equilibrium(state, tuple(inputs.values())))
    if model.barrier and model.lyapunov:
        return model
    message = "no rest point was found inside the target and the constraints"
    raise error(
        target.span,
        message,
        "the search starts from one: widen the target, or name one with `equilibrium`",
    )


def stand_in(model: Model, drifts: bool) -> Model:
    """The model with placeholders for what it lacks. Raises `SpecError` if it has no rest point."""
    lines = ["barrier 0 <= 1", "lyapunov 0"] + ["target 0 <= 1"] * drifts
    text = with_placeholders(model, *lines)
    try:
        return loads(text, model.spec.source.name)._model
    except SpecError as failure:
        # An error that points at the placeholder points at nothing in the user's file.
        placeholder = len(with_placeholders(model))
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
    for region, avoidance in zip(model.unsafe, avoidances(model), strict=True):
        if _sign_at_rest(model, avoidance.expr) != -1:
            raise error(region.span, "the equilibrium lies in or close to this unsafe set", why)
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
        stuck = [
            name for name, free in zip(plant.free.names, plant.movable, strict=True) if not free
        ]
        needed = next(name for name in stuck if b[:, plant.free.names.index(name)].any())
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
            "check the signs in the dynamics, and which states the inputs drive; "
            "`--safety-only` asks for no stability",
        )
    return error(
        span,
        f"the linearization cannot be stabilized: at the equilibrium a mode in {names} does not "
        "decay, and no input reaches it",
        "the proof needs exponential stability; leave out a state that need not settle, "
        "write the plant about a steady motion, or ask for `--safety-only`",
    )
