import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

from jaxcp import intensity, simulate, solvers, tv

ESTIMATORS = {
    "proximal_gradient": jax.grad(
        lambda y: tv.proximal_gradient(lambda x: jnp.sum((x - y) ** 2), jnp.zeros(12), 1).value[0]
    ),
    "refit": lambda y: intensity.refit(y, dispersion=None).rate,
    "poisson_counts": lambda y: (
        simulate.poisson_counts(jax.random.key(0), 12, [], y[:1], dispersion=y[1]).y
    ),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_sharded_batch_exports_for_cuda(name):
    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], "rows"), PartitionSpec("rows")
    sharded = jax.shard_map(jax.vmap(ESTIMATORS[name]), mesh=mesh, in_specs=rows, out_specs=rows)
    with solvers.use_path("auto"):
        exported = jax.export.export(jax.jit(sharded), platforms=["cuda"])(np.ones((2, 12)))
    assert "callback" not in exported.mlir_module()
