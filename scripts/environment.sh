# Sourced by the other scripts: go to the checkout, and install it with the extras in $1 into .venv.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Debian packages, where we can install them. Elsewhere the tests that need one skip, and say so.
install_packages() {
    command -v apt-get >/dev/null || return 0
    local package missing=() sudo=()
    for package; do
        dpkg-query -Wf '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || sudo=(sudo -n)
    { ${sudo[@]+"${sudo[@]}"} apt-get update -qq &&
        ${sudo[@]+"${sudo[@]}"} env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qqy --no-install-recommends "${missing[@]}" >/dev/null; } ||
        echo "could not install ${missing[*]}; going on without" >&2
}

# Programs from conda-forge, if micromamba is there. Otherwise the tests that need one skip too.
install_programs() {
    command -v micromamba >/dev/null || return 0
    local action=install
    [[ -d .venv/servers/conda-meta ]] || action=create
    micromamba "$action" -qy -p "$PWD/.venv/servers" --override-channels -c conda-forge "$@" >/dev/null ||
        echo "could not install $*; going on without" >&2
}

python=${PYTHON:-python3}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
    echo "sncpeer needs Python 3.11 or later; set PYTHON to one" >&2
    exit 1
}
command -v cc >/dev/null || install_packages gcc libc6-dev
echo "#include <openssl/ssl.h>" | cc -E - >/dev/null 2>&1 || install_packages libssl-dev
"$python" -c 'import ensurepip, os, sysconfig
os.stat(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null ||
    install_packages python3-venv python3-dev

[[ -x .venv/bin/pip ]] || "$python" -m venv .venv
echo "Installing sncpeer into .venv" >&2
# Few of the modules are ever imported, so each is compiled when it first is.
unset PYTHONDONTWRITEBYTECODE
.venv/bin/pip install --quiet --no-compile --editable ".${1:+[$1]}"
export PATH="$PWD/.venv/bin:$PATH"
