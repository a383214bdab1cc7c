import json
import os
import subprocess
import sys

SCRIPT = """
import json, sys
import jax, jaxctw
from jaxctw.counting import run

traces, survey = [], run.survey
run.survey = lambda *args: traces.append(1) or survey(*args)
jaxctw.cache_compilations()
gain = float(sys.argv[1])
estimate = jaxctw.fisher_information(
    lambda key, theta, n: jax.random.bernoulli(key, jax.nn.sigmoid(gain * theta), (n,)),
    0.0, jax.random.key(0), depth=0, budget=1e5, method=jaxctw.KLCurvature(0.5 / gain),
)
print(json.dumps([estimate.matrix.item(), len(traces), estimate.matrix.committed]))
"""


def test_a_later_process_traces_only_the_simulator(tmp_path):
    def run(gain):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        command = [sys.executable, "-c", SCRIPT, str(gain)]
        return json.loads(subprocess.check_output(command, env=environment))

    first, traces, committed = run(1)
    assert (traces, committed) == (1, False)
    assert run(2) == [4 * first, 0, False]  # the same paths, at half the step
    for path in tmp_path.rglob("trace-*"):
        path.write_bytes(b"damaged")
    assert run(1) == [first, 1, False]
