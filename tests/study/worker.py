"""A study in a process of its own: `worker.py FOLDER REPLICATIONS [PORT PROCESS_ID]`."""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxctw


def walk(key):
    steps = jax.random.randint(key, (20_000,), -1, 2)
    return {"end": jax.lax.scan(lambda x, step: (x + step, None), 0, steps)[0]}


if __name__ == "__main__":
    folder, replications, *cluster = sys.argv[1:]
    if cluster:
        # JAX's defaults would listen on every interface and probe for cloud metadata hosts.
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=60,
        )
    results = jaxctw.replicate(
        walk, jax.random.key(0), int(replications), batch_size=4, checkpoint=folder, progress=False
    )
    np.save(f"{folder}-{jax.process_index()}.npy", results["end"])
    if cluster:
        failing = jaxctw.host_simulator(lambda rng, theta, length: [1 // (1 - int(cluster[1]))])
        try:
            options = {"checkpoint": f"{folder}-failing", "progress": False}
            jaxctw.replicate(lambda key: failing(key, 0.5, 1), jax.random.key(0), 4, **options)
        except (ZeroDivisionError, RuntimeError) as error:
            Path(f"{folder}-{cluster[1]}.txt").write_text(repr(error))
