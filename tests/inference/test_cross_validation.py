import jax
import numpy as np
import pytest

import tensir_jax as tj

MODEL = tj.models.mutual_hazard(3)
PATTERNS = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [1, 1, 1]]
TABLE = np.repeat(PATTERNS, [120, 45, 6, 40, 70, 8, 11], axis=0)


@pytest.mark.slow
def test_the_scores_are_those_of_separate_fits():
    loglik = tj.likelihood(MODEL, TABLE)
    best = tj.fit(loglik, l1="cv", stderr=False)
    scores = best.cross_validation
    chosen = int(np.argmax(scores.held_out))
    assert best.l1 == scores.l1[chosen] and 0 < chosen < len(scores.l1) - 1
    folds = np.random.default_rng(0).permutation(len(TABLE)) % 5
    for index in (0, chosen):
        total = 0.0
        for fold in range(5):
            training = tj.likelihood(MODEL, TABLE[folds != fold])
            fitted = tj.fit(training, l1=0.8 * scores.l1[index], stderr=False).params
            total += float(loglik.pointwise(fitted)[folds == fold].sum())
        assert scores.held_out[index] == pytest.approx(total, abs=0.05)
    again = tj.fit(loglik, l1=best.l1, stderr=False)
    assert np.array_equal(again.params["theta"], best.params["theta"])
    assert again.cross_validation is None


@pytest.mark.slow
def test_an_event_in_one_tumour_does_not_decide_the_weight():
    rare = np.column_stack([TABLE, np.arange(len(TABLE)) == 0])
    without, with_it = (
        tj.fit(tj.likelihood(tj.models.mutual_hazard(x.shape[1]), x), l1="cv", stderr=False).l1
        for x in (TABLE, rare)
    )
    assert 0.3 < with_it / without < 3.3


@pytest.mark.slow
def test_neurons_keep_their_one_coupling():
    model = tj.models.glauber(2)
    truth = {"bias": np.array([-1.0, 0.0]), "coupling": np.array([[0.0, 2.5], [0.0, 0.0]])}
    recording = tj.simulate(model, truth, jax.random.key(0), times=np.arange(600.0))
    coupling = tj.fit(tj.likelihood(model, recording), l1="cv", stderr=False).params["coupling"]
    assert coupling[0, 1] > 1.5 and abs(coupling[1, 0]) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("observation", [False, True])
def test_every_weight_reaches_the_conditions_of_a_maximum(observation):
    loglik = tj.likelihood(tj.models.mutual_hazard(3, observation=observation), TABLE)
    for l1 in 10 ** np.arange(-2, 2, 0.25):
        best = tj.fit(loglik, l1=l1, stderr=False)
        slopes = loglik.evaluate(best.params, gradient=True)[1]
        for name, x in best.params.items():
            weight = l1 * loglik.penalised()[name]
            wanted = np.where(x == 0, slopes[name].clip(-weight, weight), weight * np.sign(x))
            assert slopes[name] == pytest.approx(wanted, abs=2e-3)


def test_refusals():
    with pytest.raises(tj.DataError, match="5 rows or more"):
        tj.fit(tj.likelihood(MODEL, PATTERNS[:4]), l1="cv")
    with pytest.raises(tj.ModelError, match='or "cv"'):
        tj.fit(tj.likelihood(MODEL, PATTERNS), l1="auto")
    with pytest.raises(tj.ModelError, match="none that are free"):
        tj.fit(lambda p: -(p["x"] ** 2), start={"x": 1.0}, l1="cv")
