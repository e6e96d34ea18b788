import os
import subprocess
import sys

SCRIPT = """
import sys, jax, stagestruct as ss
ss.use_compilation_cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
model = ss.ode(lambda y, p: {"x": y.x * (1 - y.x)}, ["x"])
assert abs(ss.simulate(model, {"x": 0.5}, [0, 50])["x"][-1] - 1) < 1e-8
print(sum(event.endswith("cache_hits") for event in events))
"""


def test_a_run_is_cached_and_a_damaged_entry_is_replaced(tmp_path):
    def hits():
        command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT, tmp_path]
        run = subprocess.run(command, capture_output=True, text=True, env=os.environ)
        assert run.returncode == 0, run.stderr
        return int(run.stdout)

    assert hits() == 0
    (entry,) = tmp_path.glob("jit_integrate-*-cache")
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    hits()
    assert entry.stat().st_size > 0.9 * size
    assert hits() > 0
