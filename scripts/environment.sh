# shellcheck shell=bash
# Sourced by the other scripts. `use_environment EXTRAS` makes .venv if needed and activates it.
cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

use_environment() {
    local wanted stamp=".venv/.installed${1:+-$1}"
    wanted="$PWD $(cat pyproject.toml constraints.txt | cksum)"
    [ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing into .venv; this takes a few minutes, once." >&2
        .venv/bin/python -m pip install --quiet -c constraints.txt -e ".${1:+[$1]}"
        echo "$wanted" >"$stamp"
    fi
    export PATH="$PWD/.venv/bin:$PATH"
}

# Install llama.cpp's programs from conda-forge, unless LLAMA_BIN already names a folder of them.
use_llama_cpp() {
    local build=9222
    local prefix="$PWD/.venv-llama.cpp-$build"
    if [ -z "${LLAMA_BIN:-}" ] && [ ! -e "$prefix/.installed" ]; then
        rm -rf "$prefix"
        micromamba create -y -q -p "$prefix" --override-channels -c conda-forge \
            "llama.cpp=$build=cpu*" >&2
        touch "$prefix/.installed"
    fi
    export LLAMA_BIN="${LLAMA_BIN:-$prefix/bin}"
}

# Fetch llama.cpp's converter, unless LLAMA_SRC already names a checkout.
use_converter() {
    local fetch='from gptq2d_quant.formats.gguf.converter import fetching; print(fetching.find_converter(None))'
    LLAMA_SRC=${LLAMA_SRC:-$(python -c "$fetch")}
    export LLAMA_SRC
}
