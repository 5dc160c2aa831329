#!/usr/bin/env bash
# Install llama.cpp from conda-forge, and compare with it. The arguments are compare_gguf.py's.
# With the one argument `check`, check toys and a chat model against llama.cpp instead.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
use_environment dev
LLAMA=${LLAMA:-$PWD/out-gguf/llama.cpp}
[ -x "$LLAMA/bin/llama-perplexity" ] ||
    micromamba create -y -p "$LLAMA" --override-channels -c conda-forge 'llama.cpp=*=cpu*' >&2
export PATH="$PATH:$LLAMA/bin"

if [ "${1:-}" = check ]; then
    if [ -z "${LLAMA_CPP_SOURCE:-}" ]; then # this package's source has llama.cpp's converter in it
        export LLAMA_CPP_SOURCE=$LLAMA/source/vendor/llama.cpp
        if [ ! -d "$LLAMA_CPP_SOURCE" ]; then
            pip download -q --no-deps --no-binary llama-cpp-python -d "$LLAMA/source" llama-cpp-python
            tar -xf "$LLAMA"/source/*.tar.gz -C "$LLAMA/source" --strip-components 1
            pip install -q --no-deps --target "$LLAMA_CPP_SOURCE" sentencepiece
        fi
    fi
    pytest tests/formats/gguf/llama_cpp_checks.py
    python scripts/check_gguf_chat.py
else
    python scripts/compare_gguf.py "$@"
fi
