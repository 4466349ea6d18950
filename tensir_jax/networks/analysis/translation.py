"""The expression tree of a JAX function of scalars, from the operations that it runs (its jaxpr).

Each array on the way is either known, or a NumPy array of `_Term`s. What has no translation, such
as a loop or a large neural network, becomes an *opaque* node, whose parts are the names that it
may depend on. The tree serves the analysis only: rates are still computed by the function.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tensir_jax.networks.expressions.trees import Node, names, number, product
from tensir_jax.util.jax_internals import Literal, Tracer

_MOST_NODES = 600
"""A larger part is opaque. Its enclosure would take too long to compile."""
_MOST_TERMS = 4096
"""So is an array with more entries that depend on the inputs."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Term:
    """A tree, with its number of nodes."""

    tree: Node
    size: int = 1


def _term(x: Any) -> _Term:
    return x if isinstance(x, _Term) else _Term(number(x))


def _opaque(operands: Sequence[Any]) -> _Term:
    trees = [x.tree for each in operands for x in np.ravel(each) if isinstance(x, _Term)]
    used = sorted({name for tree in trees for name in names(tree)})
    return _Term(Node("opaque", tuple(Node("name", (), name) for name in used), object()))


def _make(kind: str, *operands: Any, value: Any = None) -> _Term:
    terms = [_term(x) for x in operands]
    if (size := 1 + sum(term.size for term in terms)) > _MOST_NODES:
        return _opaque(terms)
    parts = tuple(term.tree for term in terms)
    return _Term(product(parts) if kind == "*" else Node(kind, parts, value), size)


def _minus(a: Any, b: Any) -> _Term:
    return _make("+", a, _make("negative", b))


def _divided(a: Any, b: Any) -> _Term:
    return _make("*", a, _make("inverse", b))


def _truncated(x: Any) -> _Term:
    return _make("where", _make("<", x, 0), _make("ceil", x), _make("floor", x))


def _selected(index: Any, *cases: Any) -> _Term:
    """cases[index]"""
    if not isinstance(index, _Term):
        return _term(cases[int(index)])
    if not any(isinstance(case, _Term) for case in cases):
        return _make("table", index, value=tuple(map(float, cases)))
    result = _term(cases[0])
    for position, case in enumerate(cases[1:], 1):
        result = _make("where", _make(">=", index, position), case, result)
    return result


_SAME = ("exp", "expm1", "log", "log1p", "sqrt", "abs", "sin", "cos", "tanh", "erf", "pow")
_RENAMED = {
    **{name: name for name in (*_SAME, "floor", "ceil", "min", "max")},
    **{"add": "+", "add_any": "+", "mul": "*", "neg": "negative", "and": "*"},
    **{"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "lt_to": "<", "le_to": "<="},
    **{"logistic": "sigmoid", "atan": "arctan"},
}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_make, kind) for name, kind in _RENAMED.items()},
    "sub": _minus,
    "div": _divided,
    "rem": lambda a, b: _minus(a, _make("*", b, _truncated(_divided(a, b)))),
    "remainder": lambda a, b: _minus(a, _make("*", b, _make("floor", _divided(a, b)))),
    "floor_divide": lambda a, b: _make("floor", _divided(a, b)),
    "square": lambda x: _make("pow", x, 2),
    "rsqrt": lambda x: _make("pow", x, -0.5),
    "exp2": lambda x: _make("pow", 2, x),
    "tan": lambda x: _divided(_make("sin", x), _make("cos", x)),
    "sinh": lambda x: _divided(_minus(_make("exp", x), _make("exp", _minus(0, x))), 2),
    "cosh": lambda x: _divided(_make("+", _make("exp", x), _make("exp", _minus(0, x))), 2),
    "erfc": lambda x: _minus(1, _make("erf", x)),
    "sign": lambda x: _minus(_make(">", x, 0), _make("<", x, 0)),
    "clamp": lambda low, x, high: _make("min", _make("max", x, low), high),
    "select_n": _selected,
    # JAX asks whether x is NaN by comparing it with itself. A rate that is NaN is refused anyway.
    "eq": lambda a, b: 1.0 if a is b else _make("==", a, b),
    "ne": lambda a, b: 0.0 if a is b else _make("!=", a, b),
    "not": lambda x: _minus(1, x),
    "or": lambda a, b: _make(">", _make("+", a, b), 0),
    "xor": lambda a, b: _make("!=", a, b),
    **dict.fromkeys(("stop_gradient", "copy", "copy_p", "real"), lambda x: x),
}
_REDUCTIONS = {"sum": "+", "prod": "*", "max": "max", "min": "min", "and": "min", "or": "max"}
_MOVING = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "pad"),
    *("concatenate", "stack", "unstack", "tile", "dynamic_slice", "gather"),
}
"""Operations that only move entries. The last two take indices after their first operand."""


def translated(
    function: Callable[[Any, Any], Any],
    species: Sequence[str],
    variables: Sequence[str],
    constants: Mapping[str, float],
) -> Node:
    """The tree of `function(counts, values)`, where the values are `variables` and `constants`."""

    def of_scalars(counts: Sequence[Any], others: Sequence[Any]) -> Any:
        values = {**constants, **dict(zip(variables, others, strict=True))}
        return jnp.asarray(function(dict(zip(species, counts, strict=True)), values), float)

    inputs = [np.array(_Term(Node("name", (), name))) for name in (*species, *variables)]
    with jax.enable_x64(True):
        scalar = jax.ShapeDtypeStruct((), float)
        program = jax.make_jaxpr(of_scalars)([scalar] * len(species), [scalar] * len(variables))
        with jax.ensure_compile_time_eval():
            return _term(_run(program, inputs)[0].item()).tree


def _run(closed: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    program = closed.jaxpr
    constants = [_unknown(x, []) if isinstance(x, Tracer) else x for x in closed.consts]
    known = dict(zip([*program.constvars, *program.invars], [*constants, *inputs], strict=True))

    def read(variable: Any) -> np.ndarray:
        dtype = variable.aval.dtype
        if isinstance(variable, Literal):
            return np.asarray(variable.val, dtype)
        return np.asarray(known[variable])

    for equation in program.eqns:
        operands = list(map(read, equation.invars))
        results = _results(equation, operands)
        if results is None:
            results = [_unknown(variable.aval, operands) for variable in equation.outvars]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def _unknown(like: Any, operands: Sequence[np.ndarray]) -> np.ndarray:
    """An array of opaque terms. They differ, so that none is taken to equal another."""
    tree = _opaque(operands).tree
    terms = [_Term(tree._replace(value=object())) for _ in range(math.prod(like.shape))]
    return np.array(terms, object).reshape(like.shape)


def _each(function: Callable[..., Any], *operands: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(operands), 1)(*operands), object)


def _results(equation: Any, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """What one operation gives, or None if it has no translation."""
    primitive, options = equation.primitive, equation.params
    name = options["name"] if primitive.name == "jit" else primitive.name
    inner = options["jaxpr"] if primitive.name == "jit" else options.get("call_jaxpr")
    dtypes = [variable.aval.dtype for variable in (*equation.invars, *equation.outvars)]
    if any(jnp.issubdtype(t, jax.dtypes.extended) or t.kind == "c" for t in dtypes):
        return None

    def bound(*arrays: Any) -> list[Any]:
        found = primitive.bind(*arrays, **primitive.get_bind_params(options))
        return found if primitive.multiple_results else [found]

    if not any(x.dtype == object for x in operands) and inner is None:
        return None if equation.effects else list(map(np.asarray, bound(*operands)))
    if any(x.dtype == object and x.size > _MOST_TERMS for x in operands):
        return None
    is_library = len(operands) == 2 and any(x.dtype == object for x in operands)
    if is_library and name in ("remainder", "floor_divide"):
        return [_each(_ELEMENTWISE[name], *operands)]
    if is_library and name == "searchsorted" and operands[0].ndim == 1:
        # Which side it takes shows in what it does with a value that equals every knot.
        tied = bound(*(np.zeros(v.aval.shape, v.aval.dtype) for v in equation.invars))[0]
        return [_ranks(*operands, side="right" if np.any(tied) else "left")]
    if name == "_interp" and len(operands) == 3 and operands[1].dtype != object:
        return [_each(lambda x: _interpolated(x, *operands[1:]), operands[0])]
    if inner is not None:
        return _run(inner, operands)
    if name == "cond":
        branches = [_run(branch, operands[1:]) for branch in options["branches"]]
        return [_each(_selected, operands[0], *cases) for cases in zip(*branches, strict=True)]
    if name in _MOVING:
        return _moved(bound, operands, dtypes, indexed=name in ("dynamic_slice", "gather"))
    result = _computed(name, options, operands, dtypes[0].kind, dtypes[-1].kind)
    return None if result is None else [result]


def _computed(
    name: str, options: Mapping[str, Any], operands: list[np.ndarray], taken: str, given: str
) -> np.ndarray | None:
    """Arithmetic. `taken` and `given` are NumPy's kinds of its first operand and of its result."""
    first = operands[0]
    if name == "convert_element_type":
        if given == "b" and taken != "b":
            return _each(lambda x: _make("!=", x, 0), first)
        return _each(_truncated, first) if taken == "f" and given != "f" else first
    if name == "integer_pow":
        return _each(lambda x: _make("pow", x, options["y"]), first)
    if name == "round" and options["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return _each(_rounded, first)
    if name == "div" and given != "f":
        return _each(lambda a, b: _truncated(_divided(a, b)), *operands)
    if name in ("and", "or", "xor", "not", "reduce_and", "reduce_or") and taken != "b":
        return None  # These act on the bits of integers.
    if name in _ELEMENTWISE:
        return _each(_ELEMENTWISE[name], *operands)
    if name.startswith("reduce_") and name[len("reduce_") :] in _REDUCTIONS:
        return _reduced(_REDUCTIONS[name[len("reduce_") :]], first, options["axes"])
    if name in ("argmax", "argmin") and first.ndim == 1:
        best, index = _make(name[len("arg") :], *first), len(first) - 1
        for place in reversed(range(len(first) - 1)):
            index = _make("where", _make("==", first[place], best), place, index)
        return np.array(index, object)
    if name == "dot_general" and not options["dimension_numbers"][1][0]:
        (left, right), second = options["dimension_numbers"][0], operands[1]
        if len(left) == 1 and first.size * second.size <= _MOST_TERMS:
            rows = np.moveaxis(first, left[0], -1)
            rows = np.expand_dims(rows, tuple(range(rows.ndim - 1, rows.ndim + second.ndim - 2)))
            products = _each(_ELEMENTWISE["mul"], rows, np.moveaxis(second, right[0], -1))
            return _reduced("+", products, (products.ndim - 1,))
    return None


def _rounded(x: Any) -> _Term:
    """To the nearest whole number, and from a tie to the even one."""
    nearest = _make("floor", _make("+", x, 0.5))
    even = _make("*", 2, _make("floor", _divided(nearest, 2)))
    return _make("where", _make("==", _minus(nearest, x), 0.5), even, nearest)


def _reduced(kind: str, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    gathered = np.moveaxis(array, tuple(axes), range(-len(axes), 0))
    shape = gathered.shape[: array.ndim - len(axes)]
    rows = gathered.reshape(math.prod(shape), -1)
    terms = [_make(kind, *row) if len(row) > 1 else row[0] for row in rows]
    return np.array(terms, object).reshape(shape)


def _ranks(knots: np.ndarray, values: np.ndarray, *, side: str) -> np.ndarray:
    """How many of the sorted knots lie before each value."""
    if knots.dtype != object:
        return _each(lambda x: _make("rank", x, value=(tuple(knots.tolist()), side)), values)
    symbol = ">=" if side == "right" else ">"
    return _each(lambda x: _make("+", 0, *(_make(symbol, x, knot) for knot in knots)), values)


def _interpolated(x: Any, knots: np.ndarray, levels: np.ndarray) -> _Term:
    """`jnp.interp`, as one line for each piece. Its own operations would give a far larger tree."""
    piece = _make("rank", x, value=(tuple(knots.tolist()), "right"))
    widths = np.where(np.diff(knots) > 0, np.diff(knots), np.inf)
    rises = _each(_minus, levels[1:], levels[:-1]) if levels.dtype == object else np.diff(levels)
    run = _divided(_minus(x, _selected(piece, knots[0], *knots)), _selected(piece, 1, *widths, 1))
    rise = _make("*", _selected(piece, 0, *rises, 0), run)
    return _make("+", _selected(piece, levels[0], *levels), rise)


def _moved(
    bound: Callable[..., list[Any]], operands: list[np.ndarray], dtypes: list[Any], *, indexed: bool
) -> list[np.ndarray] | None:
    """Run the operation on the places of the entries, to see where each goes."""
    data, indices = (operands[:1], operands[1:]) if indexed else (operands, [])
    entries = np.concatenate([x.ravel().astype(object) for x in data] + [np.array([np.nan])])
    starts = np.cumsum([0, *(x.size for x in data)])
    places = [np.arange(x.size).reshape(x.shape) + at for x, at in zip(data, starts, strict=False)]

    def taken(places_out: Any) -> np.ndarray:
        # A gather fills in a negative place where its index is out of range.
        return np.asarray(entries[np.maximum(np.asarray(places_out), -1)], object)

    unknown = [x for each in indices for x in each.ravel() if isinstance(x, _Term)]

    def with_index(index: Any) -> list[Any]:
        is_term = (_each(lambda x: isinstance(x, _Term), each).astype(bool) for each in indices)
        given = zip(is_term, indices, dtypes[1:], strict=False)
        own = [jnp.where(m, index, np.where(m, 0, x).astype(t)).astype(t) for m, x, t in given]
        return bound(*places, *own)

    if not unknown:
        return list(map(taken, with_index(0)))
    if len(unknown) > 1:
        return None
    cases = taken(jax.vmap(with_index)(jnp.arange(max(data[0].shape)))[0])
    terms = [_selected(unknown[0], *column) for column in cases.reshape(len(cases), -1).T]
    return [np.array(terms, object).reshape(cases.shape[1:])]
