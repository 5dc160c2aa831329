#!/usr/bin/env bash
# Install llama.cpp from conda-forge, and compare with it. The arguments are compare_gguf.py's.
# With the one argument `check`, run the tests that need llama.cpp instead.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
use_environment dev
LLAMA=${LLAMA:-$PWD/out-gguf/llama.cpp}
[ -x "$LLAMA/bin/llama-perplexity" ] ||
    micromamba create -y -p "$LLAMA" --override-channels -c conda-forge 'llama.cpp=*=cpu*' >&2
export PATH="$PATH:$LLAMA/bin"

if [ "${1:-}" = check ]; then
    pytest tests/formats/gguf/test_llama_cpp.py
    python scripts/check_gguf_chat.py
else
    python scripts/compare_gguf.py "$@"
fi
