"""`transient(method="low-rank")`, and epidemics on a contact graph."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import tensir_jax as tj
from benchmarks.many_variables import spin_chain
from tensir_jax.dynamics.train_law import TrainLaw

RING = [(i, (i + 1) % 5) for i in range(5)]
RATES = {"alpha": 0.4, "beta": 1.2}


def problem(reference, name):
    return next(each for each in reference("low-rank")["problems"] if each["name"] == name)


def infectious_on_the_ring(alpha, beta, t):
    """The law of the number infectious in SIS, from a generator that is written out here."""
    states = (np.arange(32)[:, None] >> np.arange(5)[None]) & 1
    rates = np.where(states, alpha, beta * (np.roll(states, 1, 1) + np.roll(states, -1, 1)))
    Q = np.diag(-rates.sum(axis=1))
    for i in range(5):
        Q[np.arange(32) ^ (1 << i), np.arange(32)] = rates[:, i]
    return np.bincount(states.sum(axis=1), expm(t * Q)[:, 1])


def test_bad_graphs_and_options_are_refused():
    for contacts in ([(0, 0)], [(0, -1)], [(0, 1, 2)], [(0.5, 1)], 3, [], [(0, 10**6)]):
        with pytest.raises(tj.TensirError):
            tj.models.contact_sir(contacts)
    model = tj.models.contact_sis([(1, 0), (0, 1)], people=3)
    assert (len(model.species), len(model.reactions)) == (3, 5)
    for options in ({"box": {}}, {"max_rank": 0}, {"method": "train"}):
        with pytest.raises(tj.ModelError, match=next(iter(options))):
            tj.transient(model, RATES, times=[1.0], **{"method": "low-rank"} | options)
    with pytest.raises(tj.ModelError, match="cannot be a start"):
        tj.transient(model, RATES, start=TrainLaw(*[None] * 9), times=[1.0])
    with pytest.raises(tj.ModelError, match="outside jit"):
        jax.jit(lambda p: tj.transient(model, p, times=[1.0], method="low-rank"))(RATES)
    with pytest.raises(tj.LimitError, match="counts well below"):
        tj.transient(
            tj.models.sir(1000), RATES, start={"S": 999, "I": 1}, times=1, method="low-rank"
        )


@pytest.mark.slow
def test_only_outputs_that_are_sums_have_a_law():
    loci = [f"X{i}" for i in range(12)]
    clone = " * ".join(f"(1 - {x})" if i % 2 else x for i, x in enumerate(loci))
    total = " + ".join(loci)
    derived = {"clone": clone, "nearly": f"{total} + {clone}", "left": f"2 * (13 - ({total}))"}
    gains = [tj.Reaction({x: 1}, f"1 - {x}") for x in loci]
    model = tj.Network(dict.fromkeys(loci, 1), gains, derived=derived)
    law = tj.transient(model, start=dict.fromkeys(loci, 0), times=[1.0], method="low-rank")
    assert law.mean("left")[0] == pytest.approx(2 + 24 / np.e, rel=1e-4)
    for name in ("clone", "nearly"):
        with pytest.raises(tj.ModelError, match=f"{name} is neither"):
            law.mean(name)


@pytest.mark.parametrize(
    "few",
    [
        pytest.param(4, id="differences", marks=pytest.mark.lengthy),
        pytest.param(0, id="adjoint", marks=pytest.mark.slow),
    ],
)
def test_an_epidemic_on_a_ring_and_its_gradient_agree_with_the_dense_exponential(monkeypatch, few):
    monkeypatch.setattr("tensir_jax.methods.low_rank.forecast_gradient.MAX_TANGENTS", few)
    times, counts = np.array([2.0, 0.0, 0.5, 2.0]), np.arange(6)

    def law_at(params):
        model = tj.models.contact_sis(RING)
        return tj.transient(model, params, start={"P0": 1}, times=times, method="low-rank")

    def truth(alpha, beta):
        laws = np.array([infectious_on_the_ring(alpha, beta, t) for t in times])
        return laws, laws @ counts, np.sqrt(np.maximum(laws @ counts**2 - (laws @ counts) ** 2, 0))

    def score(laws, means, sds):
        return laws[0, 0] + 2 * means[2] + sds[3] + means[1]

    def views(law):
        return law.marginal("I"), law.mean("I"), law.sd("I")

    law = law_at(RATES)
    assert not law.certified and law.error_estimate <= 1e-4
    for found, wanted in zip(views(law), truth(**RATES), strict=True):
        assert np.asarray(found) == pytest.approx(wanted, abs=1e-4)
    slopes = jax.grad(lambda params: score(*views(law_at(params))))(RATES)
    for name, x in RATES.items():
        up, down = (score(*truth(**RATES | {name: x + h})) for h in (1e-5, -1e-5))
        assert slopes[name] == pytest.approx((up - down) / 2e-5, abs=1e-3)
    with pytest.raises(tj.ModelError, match="too many states"):
        law.joint()


@pytest.mark.lengthy
def test_a_limit_loses_mass_and_an_output_that_is_no_sum_is_refused():
    reactions = [tj.Reaction({"X": 1}, "k"), tj.Reaction({"Y": 1}, "X * (1 - Y)")]
    model = tj.Network({"X": 2, "Y": 1}, reactions, derived={"both": "X * Y"})

    def law_at(k):
        return tj.transient(model, {"k": k}, start={"X": 0, "Y": 0}, times=[1], method="low-rank")

    with pytest.warns(tj.TensirWarning, match="crossed the limit"):
        law, slope = law_at(1.0), jax.grad(lambda k: law_at(k).marginal("X")[0, 2])(1.0)
    assert np.asarray(law.marginal("X")[0]) == pytest.approx(np.array([1, 1, 0.5]) / np.e, abs=1e-4)
    assert slope == pytest.approx(0.5 / np.e, abs=1e-4)
    with pytest.raises(tj.ModelError, match="both is neither"):
        law.mean("both")


@pytest.mark.lengthy
def test_an_epidemic_along_fifty_people(reference):
    wanted = problem(reference, "sir_chain_50")
    model = tj.models.contact_sir([(i, i + 1) for i in range(49)])

    def mean(params):
        law = tj.transient(
            model, params, start={"P0": 1}, times=[20.0], method="low-rank", tol=1e-3
        )
        return law.mean("I")[0], jnp.stack([law.marginal(name)[0, 1] for name in model.species])

    (value, each), slopes = jax.value_and_grad(mean, has_aux=True)({"alpha": 0.1, "beta": 1.0})
    assert value == pytest.approx(wanted["value"], abs=1e-3)
    assert np.asarray(each) == pytest.approx(wanted["probability_infectious"], abs=1e-3)
    found = {"beta": float(slopes["beta"]), "gamma": float(slopes["alpha"])}
    assert found == pytest.approx(wanted["gradient"], abs=0.01 * 56.8)


@pytest.mark.lengthy
def test_the_third_protein_of_a_cascade_of_twenty(reference):
    wanted = problem(reference, "signalling_cascade_20")
    made = ["a", *(f"X{i} / (5 + X{i})" for i in range(19))]
    reactions = [tj.Reaction({f"X{i}": 1}, rate) for i, rate in enumerate(made)]
    reactions += [tj.Reaction({f"X{i}": -1}, f"delta * X{i}") for i in range(20)]
    model = tj.Network({f"X{i}": None for i in range(20)}, reactions)

    def mean(params):
        start = dict.fromkeys(model.species, 0)
        law = tj.transient(model, params, start=start, times=[30.0], method="low-rank", tol=0.01)
        return law.mean("X2")[0], law.marginal("X2", size=48)[0]

    (value, law), slopes = jax.value_and_grad(mean, has_aux=True)({"a": 0.7, "delta": 0.07})
    assert value == pytest.approx(wanted["value"], abs=1e-3)
    assert np.asarray(law) == pytest.approx(wanted["law_of_X2"], abs=1e-3)
    assert jax.tree.map(float, slopes) == pytest.approx(wanted["gradient"], abs=0.01 * 70.7)


@pytest.mark.lengthy
def test_the_magnetisation_of_fifty_spins(reference):
    wanted, model = problem(reference, "glauber_chain_50"), tj.models.glauber(50)
    start = dict(zip(model.species, wanted["start"], strict=True))

    def spins(g):
        law = tj.transient(
            model, spin_chain(g), start=start, times=[2.0], method="low-rank", tol=1e-3
        )
        means = 2 * jnp.stack([law.mean(name)[0] for name in model.species]) - 1
        return means[25], means

    slopes, means = jax.grad(spins, has_aux=True)(jnp.array(wanted["g"]))
    assert np.asarray(means) == pytest.approx(wanted["magnetisation"], abs=1e-3)
    truth = np.array(wanted["gradient_of_magnetisation_25"]["g"])
    assert np.asarray(slopes) == pytest.approx(truth, abs=0.01 * np.abs(truth).max())
