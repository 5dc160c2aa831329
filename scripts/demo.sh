#!/usr/bin/env bash
# Quantize SmolLM2-135M on a little text that it writes itself. Further flags are passed on.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
use_environment ""
gptq2d quantize --config configs/demo.yaml -o out-demo "$@"
echo "The checkpoint is in out-demo; open out-demo/report.html for each layer's result."
