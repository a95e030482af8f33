# Shared by the scripts: installs what is missing, and enters the repository and its Python environment.

cd "$(dirname "${BASH_SOURCE[0]}")/.."
export PATH="$HOME/.cargo/bin:$PATH"
# Mesa complains without it.
export XDG_RUNTIME_DIR="${XDG_RUNTIME_DIR:-${TMPDIR:-/tmp}}"
target="${CARGO_TARGET_DIR:-$PWD/target}"

# Elsewhere than on Debian and its relatives, the machine's own GPU and Python are used.
need_packages() {
    command -v apt-get >/dev/null || return 0
    local missing=() package sudo=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "Installing ${missing[*]}"
    [ "$(id -u)" = 0 ] || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}" >/dev/null
}

need_adapters() {
    need_packages mesa-vulkan-drivers libvulkan1 vulkan-validationlayers libegl1 libegl-mesa0 libgl1-mesa-dri
}

need_rust() {
    need_packages gcc libc6-dev
    local minor
    minor=$(cargo --version 2>/dev/null | cut -d. -f2) || true
    if [ "${minor:-0}" -lt 89 ]; then
        need_packages curl ca-certificates
        curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y
    fi
}

# The bindings to MPI are generated with libclang.
need_mpi() {
    need_packages libopenmpi-dev openmpi-bin libclang-dev
}

need_python() {
    need_packages python3-venv
    [ -x "$target/venv/bin/pip" ] || python3 -m venv "$target/venv"
    export PATH="$target/venv/bin:$PATH"
    pip install --quiet --disable-pip-version-check "$@"
}

# Builds everything with the given options, and puts the Python package on its path. An optimised build of the library takes
# minutes, so the tests, the examples, the Python package and the C library share one. Naming the tests keeps the features of the
# dependencies the same for all. A script that is called by another uses what that has built.
need_build() {
    [ -z "${VCYCLE_IS_BUILT:-}" ] || return 0
    cargo build --release --workspace --lib --bins --examples --tests "$@"
    rm -rf "$target/python"
    mkdir -p "$target/python/vcycle"
    cp python/vcycle/*.py "$target/python/vcycle"
    cp "$(find "$target/release" -maxdepth 1 -name lib_native.so -o -name lib_native.dylib)" "$target/python/vcycle/_native.abi3.so"
    export PYTHONPATH="$target/python" VCYCLE="$target/release/vcycle" VCYCLE_IS_BUILT=1
}

# Where rustup cannot add the WebAssembly target, conda-forge has a whole toolchain with it.
need_web() {
    command -v npm >/dev/null || need_packages nodejs npm
    [ web/node_modules/.package-lock.json -nt web/package-lock.json ] || npm ci --silent --prefix web
    if [ ! -d "$(rustc --print target-libdir --target wasm32-unknown-unknown)" ] &&
        ! rustup target add wasm32-unknown-unknown; then
        [ -x "$target/wasm-rust/bin/cargo" ] || micromamba create --quiet --yes --prefix "$target/wasm-rust" \
            --channel conda-forge rust=1.96.0 rust-std-wasm32-unknown-unknown=1.96.0
        export PATH="$target/wasm-rust/bin:$PATH"
    fi
}
