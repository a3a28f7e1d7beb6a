"""Run by test_devices.py in processes of their own, since devices are set at start-up."""

import sys

import jax
import numpy as np
from jax.sharding import PartitionSpec

import irjax
from irjax._compiled import segments
from tests.support.drivers import X0, Compass, assert_same, bowl

CENTRES = np.random.default_rng(0).uniform(-1, 1, (11, 2))
OPTIONS = {"levels": (1, 4), "method": Compass(), "tol": 1e-3}


def study(centres=CENTRES, **options):
    return irjax.study(bowl, X0, args=(irjax.Each(centres),), block_size=1, **OPTIONS | options)


def four_devices(output):
    mesh, segment, calls = jax.make_mesh((2, 2), ("rows", "columns")), segments.segment, []
    one = study()
    np.testing.assert_allclose(one.x, CENTRES + 0.1 / 4, atol=5e-3)
    np.savez(output, x=one.x, nfev=one.nfev)
    segments.segment = lambda *arguments: calls.append(arguments) or segment(*arguments)
    assert_same(study(mesh=mesh), one)
    nfev = calls[-1][0][0][0].nfev
    assert [np.any(shard.data) for shard in nfev.addressable_shards] == [True] * 4
    with jax.set_mesh(calls[-1][2].mesh):
        program = jax.jit(segment).lower(*calls[-1]).compile().as_text()
    assert not any(
        name in program for name in ("all-reduce", "all-gather", "all-to-all", "permute")
    )

    def solve(centre):
        return irjax.minimize(bowl, X0, args=(centre,), history=0, **OPTIONS)

    lanes = PartitionSpec(("rows", "columns"))
    plain = jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=lanes, out_specs=lanes))
    result = plain(jax.device_put(CENTRES[:8], jax.NamedSharding(mesh, lanes)))
    np.testing.assert_array_equal(result.x, one.x[:8])
    np.testing.assert_array_equal(result.nfev, one.nfev[:8])


def two_processes(output, port, process):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
    mesh = jax.make_mesh((4,), ("lanes",))
    for _ in range(2):
        result = study(mesh=mesh, checkpoint=f"{output}.jsonl")
    np.savez(f"{output}.{process}", x=result.x, nfev=result.nfev)
    with np.testing.assert_raises_regex(ValueError, "different inputs"):
        study(CENTRES + int(process), mesh=mesh)
    others = {"tol": 0.1, "method": "model", "key": 1, "max_cost": 9, "retire": True}
    for name, value in others.items():
        with np.testing.assert_raises_regex(ValueError, f"different inputs: `{name}`"):
            study(mesh=mesh, **({name: value} if int(process) else {}))


if __name__ == "__main__":
    (two_processes if len(sys.argv) > 2 else four_devices)(*sys.argv[1:])
