"""Writes each network out neuron by neuron, since SMT-LIB has no vectors."""

from collections.abc import Sequence
from dataclasses import replace

from clbf.compiler.ir.goal import Atom, Feature, Goal
from clbf.compiler.ir.query import Unsupported
from clbf.compiler.ir.sets import InputSet, Polyhedron
from clbf.compiler.symbolic.expr import Expr, fold, rebuild
from clbf.compiler.symbolic.networks.operator import NetworkOperator

MAX_WEIGHTS = 100_000


def write_out_networks(goal: Goal) -> Goal:
    if Feature.NETWORKS not in goal.features:
        return goal

    def put(atoms: Sequence[Atom]) -> tuple[Atom, ...]:
        exprs = fold([atom.expr for atom in atoms], _written_out)
        return tuple(
            replace(a, expr=e, when=put(a.when)) for a, e in zip(atoms, exprs, strict=True)
        )

    factors = (
        Polyhedron(f.names, tuple(fold(f.constraints, _written_out)))
        if isinstance(f, Polyhedron)
        else f
        for f in goal.input_set.factors
    )
    premises, rows = put(goal.premises), put(goal.rows)
    return replace(goal, premises=premises, input_set=InputSet(tuple(factors)), rows=rows)


def _written_out(node: Expr, args: list[Expr]) -> Expr:
    if not isinstance(op := node.op, NetworkOperator):
        return rebuild(node, args)
    name, layers = op.neuron.network.name, op.neuron.network.layers
    if sum(weights.size for layer in layers for weights in layer.weights) > MAX_WEIGHTS:
        raise Unsupported(f"{name} has more than the {MAX_WEIGHTS:,} weights that are written out")
    if op.jumps and op.order > 1:
        raise Unsupported(f"{name} has no second derivative at its kinks")
    return op.written_out(*args)
