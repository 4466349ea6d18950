"""What a box cannot show at its faces: far modes, escapes, and starts that lie beyond it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import poisson

import tensir_jax as tj
from tensir_jax.methods.one_box.drift import grows_without_end, rates_over
from tensir_jax.networks.analysis.feedback import feedback
from tensir_jax.networks.analysis.intervals import Interval
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.observe import Binomial, Poisson


def network(species, *reactions, **options):
    species = species if isinstance(species, dict) else dict.fromkeys(species)
    return tj.Network(species, [tj.Reaction(*each) for each in reactions], **options)


def made_and_removed(name, birth, death=None):
    return ({name: 1}, birth), ({name: -1}, death or name)


def product_formula(birth, size):
    """The stationary law of a count that is removed at the rate of the count."""
    n = np.arange(float(size))
    return softmax(np.append(0, np.cumsum(np.log(birth(n[:-1]) / n[1:]))))


def test_only_counts_that_act_on_themselves_are_searched():
    def looped(model):
        space = StateSpace(model)
        long = tuple(model.species[name] is None for name in space.names)
        return feedback(space, long).looped

    assert not any(looped(tj.models.telegraph()) + looped(tj.models.gene_expression()))
    ring = (*made_and_removed("A", "B"), *made_and_removed("B", "A"), *made_and_removed("C", "B"))
    assert looped(network("ABC", *ring)) == (True, True, False)
    assert looped(network("X", *made_and_removed("X", "1", "X / (1 + X * X)"))) == (True,)


@pytest.mark.parametrize("seed", range(4))
def test_the_enclosure_holds_the_drift_at_every_state(seed):
    rng = np.random.default_rng(seed)
    forms = ["X * Y", "3 + X", "Y**2 / (9 + Y**2)", "X * (X - 1)", "2 * (X > 7)", "min(Y, 4)", "2"]
    changes = [{"X": 1}, {"X": -1}, {"X": -2, "Y": 1}, {"Y": -1}, {"X": 1, "Y": -1}]
    space = StateSpace(network("XY", *zip(changes, map(str, rng.choice(forms, 5)), strict=True)))
    low = rng.integers(0, 12, (2, 200))
    high, weights = low + rng.integers(0, 6, low.shape), rng.normal(size=(3, 2))
    cells = Interval(1.0 * low, 1.0 * high)
    found = rates_over(space, range(5), np.zeros(2), {}, cells, np).drift(weights, np)
    for _ in range(20):
        counts = dict(zip("XY", 1.0 * rng.integers(low, high + 1), strict=True))
        rates = np.broadcast_arrays(*space.kinetics.propensities(counts, {}, np))
        drift = weights @ space.changes.T @ np.array(rates)
        assert np.all((found.low - 1e-9 <= drift) & (drift <= found.high + 1e-9))


@pytest.mark.parametrize(
    ("birth", "death", "has_no_law"),
    [
        ("1 + 1e-9 * X * X", "X", True),
        ("1 + X", "X", True),
        ("1", "0 * X", True),
        ("X + 1", "(X + 5) * (X > 0)", False),  # p(n) ~ n**-5
        ("1 + X * X + X / 2", "X * X", False),  # p(n) ~ n**-1.5, though the drift is upward
        ("1 + 2 * X", "X + X * X / 1e14", False),
        ("(1 + 2 * X) * (abs(X - 900) > 3)", "X", False),  # Nothing passes 897.
    ],
)
def test_no_law_is_claimed_only_where_there_is_none(birth, death, has_no_law):
    space = StateSpace(network("X", *made_and_removed("X", birth, death)))
    assert grows_without_end(space, [0.0], [np.inf], {}, 0, 511, returns=True) == has_no_law


@pytest.mark.slow
def test_snapshots_find_the_far_mode_of_a_hidden_species():
    hidden = made_and_removed("P", "1 + v * P**4 / (60**4 + P**4)")
    model = network("PM", *hidden, *made_and_removed("M", "15 + 20 * (P > 60)"))
    seen = np.array([10, 20, 30, 40])
    loglik = tj.likelihood(model, tj.Snapshots(0, {"M": seen}), start="stationary")
    high = product_formula(lambda n: 1 + 200 * n**4 / (60**4 + n**4), 600)[61:].sum()
    mixture = high * poisson.pmf(seen, 35) + (1 - high) * poisson.pmf(seen, 15)
    np.testing.assert_allclose(loglik.pointwise({"v": 200.0}), np.log(mixture), atol=1e-6)


@pytest.mark.slow
def test_a_mode_that_the_rate_equations_miss_and_one_below_the_box():
    # From 1, 100 and 100,000 the rate equations end near 2, or do not settle.
    model = network("X", *made_and_removed("X", "2 + v * (X > 600) * (X < 3000)"))
    exact = product_formula(lambda n: 2 + 2e4 * (n > 600) * (n < 3000), 4000)
    assert exact[2900:].sum() > 0.99
    assert tj.stationary(model, {"v": 2e4}).mean("X")[0] == pytest.approx(exact @ np.arange(4000))
    with pytest.raises(tj.SolverError, match="may lie beyond"):
        tj.stationary(model, {"v": 2e3}, box={"X": (1500, 2523)})


@pytest.mark.slow
def test_a_mode_that_needs_two_species_and_one_that_needs_a_slow_gene():
    def status(model, box, values):
        run = jax.vmap(lambda v: tj.stationary(model, {"v": v}, box=box).status[0])
        return run(jnp.array(values)).tolist()

    expected = [tj.Status.OK, tj.Status.WINDOW_TOO_SMALL]
    pair = (made_and_removed(a, f"1 + v * {b}**6 / (100**6 + {b}**6)") for a, b in ("AB", "BA"))
    model = network("AB", *next(pair), *next(pair))
    assert status(model, {"A": (0, 23), "B": (0, 23)}, [100.0, 400.0]) == expected
    gene = made_and_removed("G", "1e-4 * (1 - G)", "1e-2 * G")
    model = network({"G": 1, "P": None}, *gene, *made_and_removed("P", "1 + v * G * (P > 100)"))
    assert status(model, {"P": (0, 31)}, [50.0, 400.0]) == expected


@pytest.mark.slow
def test_a_runaway_beside_a_longer_axis_is_refused():
    model = network("MX", *made_and_removed("M", "100"), *made_and_removed("X", "1 + X * X / 100"))
    with pytest.raises(tj.ModelError, match=r"no stationary law.* X is made"):
        tj.stationary(model)


@pytest.mark.slow
def test_a_clone_dies_out_for_certain_only_if_it_does_not_grow():
    def extinct(beta, start):
        law = tj.stationary(tj.models.birth_death(), {"beta": beta, "delta": 1}, start={"X": start})
        return law.marginal("X")[0, 0]

    assert extinct(0.5, 20) == extinct(1.0, 20) == extinct(2.0, 0) == 1
    with pytest.raises(tj.ModelError, match="can grow without end"):
        extinct(1.001, 20)


@pytest.mark.slow
def test_a_heavy_tail_has_its_law():
    model = network("X", *made_and_removed("X", "X + 1", "(X + 5) * (X > 0)"))
    law = tj.stationary(model)
    assert law.marginal("X")[0, 0] == pytest.approx(4 / 5, abs=2e-12)
    assert law.mean("X")[0] == pytest.approx(1 / 3, abs=1e-8)


@pytest.mark.slow
def test_a_start_law_beyond_the_box_is_noticed():
    model = network({"G": 1, "M": None}, ({"G": -1}, "G"), ({"M": -1}, "M"))
    start = {"G": Binomial("1", "p"), "M": Poisson("1 + 900 * G")}

    def law(p, **options):
        return tj.transient(model, {"p": p}, start=start, times=[0.01], **options)

    assert law(1e-3).mean("M")[0] == pytest.approx(1.9 * np.exp(-0.01), rel=1e-6)
    for p in (1e-3, 1.0):
        with pytest.raises(tj.SolverError, match="faces of the box"):
            law(p, box={"M": (0, 511)})


@pytest.mark.slow
def test_snapshots_widen_their_box_for_a_start_law():
    model, seen = network("M", ({"M": -1}, "M")), np.array([3, 6])
    loglik = tj.likelihood(model, tj.Snapshots(5.0, {"M": seen}), start={"M": Poisson("m0")})
    exact = poisson.logpmf(seen, 900 * np.exp(-5))
    np.testing.assert_allclose(loglik.pointwise({"m0": 900.0}), exact, atol=1e-5)


@pytest.mark.slow
def test_a_start_law_that_a_limit_cuts_is_lost_with_a_warning():
    model = network({"A": 5, "B": None}, ({"A": -1}, "A"), ({"B": -1}, "B"))
    with pytest.warns(tj.TensirWarning, match="crossed the limit"):
        law = tj.transient(model, start={"A": Poisson("4"), "B": Poisson("2")}, times=[0.0])
    assert law.lost[0] == pytest.approx(poisson.sf(5, 4))
