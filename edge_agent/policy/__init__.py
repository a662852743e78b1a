"""The rules, the ONNX actor, and checking and swapping a policy."""
