#!/usr/bin/env bash
# Run the architecture tests on the oldest transformers that pyproject.toml allows.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
use_environment dev
version="$(sed -n 's/.*"transformers>=\([0-9.]*\),.*/\1/p' pyproject.toml).0"
packages=".venv/transformers-$version"
if [ ! -e "$packages/.installed" ]; then
    grep -v -e ^transformers -e ^huggingface_hub constraints.txt >.venv/constraints-oldest.txt
    python -m pip install --quiet --no-warn-conflicts --upgrade --target "$packages" \
        -c .venv/constraints-oldest.txt "transformers==$version"
    touch "$packages/.installed"
fi
# Plugins stay out: the newer huggingface_hub names one that the older lacks.
export PYTHONPATH="$packages" PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
python -m pytest -q tests/model/test_architectures.py \
    -k "reloads and (llama or mixtral or olmoe or gpt2 or deepseek)" "$@"
