#!/bin/sh
# Writes the Python code for proto/ into OUT_DIR/edge_agent/v1.
# `proto/generate.sh .` at the top of the checkout updates the committed copy.
set -eu

out=${1:?usage: proto/generate.sh OUT_DIR}
proto=$(cd "$(dirname "$0")" && pwd)
PATH="$proto/../.venv/bin:$PATH"

mkdir -p "$out/edge_agent/v1"
rm -f "$out"/edge_agent/v1/*_pb2*.py "$out"/edge_agent/v1/*_pb2*.pyi
echo '"""Generated from proto/ by proto/generate.sh. Do not edit."""' >"$out/edge_agent/v1/__init__.py"
python -m grpc_tools.protoc --proto_path="$proto" \
    --python_out="$out" --grpc_python_out="$out" \
    --mypy_out=quiet:"$out" --mypy_grpc_out=quiet:"$out" \
    "$proto"/edge_agent/v1/*.proto
