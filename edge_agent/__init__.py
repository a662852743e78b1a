"""What runs on a gateway. Nothing here imports torch or scipy."""

import os

# Unless this is set before it is imported, onnxruntime reports its use to its maker.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
