import os
import subprocess
import sys


def test_running_a_policy_leaves_no_telemetry(tmp_path):
    """onnxruntime's uploader keeps an identifier and a queue of events under the user's home."""
    kept = {name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ}
    code = (
        "import os; from edge_agent.policy.loading import default_actor; default_actor();"
        "print(os.environ['ORT_DISABLE_TELEMETRY'])"
    )
    environment = kept | {"HOME": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True
    )
    assert done.stdout == "1\n"
    assert not list(tmp_path.iterdir())
