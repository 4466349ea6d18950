import jax.numpy as jnp

from tensir_jax import Status
from tensir_jax.autodiff.control import first_failure


def test_the_first_failure_in_the_order_given_wins():
    earlier = jnp.array([Status.UNDERFLOW, Status.OK, Status.OK, Status.OK])
    steps, rate = jnp.array([True, True, False, False]), jnp.array([True, True, True, False])
    found = first_failure(earlier, STEP_LIMIT=steps, INVALID_RATE=rate)
    assert found.tolist() == [Status.UNDERFLOW, Status.STEP_LIMIT, Status.INVALID_RATE, Status.OK]
    assert found.dtype == jnp.int32
