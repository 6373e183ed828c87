# shellcheck shell=bash
# Sourced by the other scripts: `setup EXTRAS [CPP_TESTS]` installs the system packages, makes .venv/
# and builds ecaffe into it, skipping what is already there.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

install_system_packages() {
  command -v dpkg-query >/dev/null || return 0 # on other systems the build names what is missing
  local wanted missing=() package as_root=()
  mapfile -t wanted < <(awk '!/^#/ { print $1 }' "$root/caffe_ext/system-packages.txt")
  wanted+=(ca-certificates "$@")
  "${PYTHON:-python3}" -c 'import ensurepip, os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' \
    2>/dev/null || wanted+=(python3 python3-dev python3-venv)
  for package in "${wanted[@]}"; do
    [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *"ok installed"* ]] || missing+=("$package")
  done
  # Caffe's source comes through apt too, which needs its lists.
  # shellcheck disable=SC2016
  if ((${#missing[@]} == 0)) && [[ -d $root/build || -n $(apt-get indextargets --format '$(SITE)') ]]; then
    return 0
  fi
  if ((EUID != 0)); then
    as_root=(sudo)
    if ! command -v sudo >/dev/null || ! sudo true; then
      ((${#missing[@]})) || return 0
      echo "Have these packages installed, and run this again:" >&2
      echo "  apt-get update && apt-get install ${missing[*]}" >&2
      exit 2
    fi
  fi
  echo "Installing system packages: ${missing[*]:-none are missing}"
  "${as_root[@]}" apt-get update -qq || echo "Some package lists could not be fetched; going on." >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}

# The arguments are further system packages.
make_venv() {
  install_system_packages "$@"
  [[ -x $venv/bin/pip ]] || "${PYTHON:-python3}" -m venv "$venv"
  export PATH=$venv/bin:$PATH
}

# `configure NAME OPTIONS` makes the CMake tree build/NAME/tree, for targets that pip does not build.
configure() {
  cmake -S "$root" -B "$root/build/$1/tree" -G Ninja -DCMAKE_BUILD_TYPE=Release --log-level=WARNING \
    -DPython_EXECUTABLE="$venv/bin/python" "${@:2}"
}

# `run_tests BUILD_FOLDER [OPTIONS]`. Without options, two files run at a time, on a thread each.
# The kernels' sweep sets its own numbers of threads.
run_tests() {
  if (($# == 1)); then
    set -- "$1" --numprocesses=2 --dist=loadfile
    export OMP_NUM_THREADS=1
  fi
  cd "$root" && OMP_WAIT_POLICY=passive exec pytest --build-folder="$1" "${@:2}"
}

# What decides whether, and for which cards, a build has CUDA.
cuda_facts() {
  PATH=$PATH:/usr/local/cuda/bin
  echo "${ECAFFE_CUDA:-} ${ECAFFE_CUDA_ARCHITECTURES:-} ${ECAFFE_CUDA_LIBRARIES:-}"
  [[ ${ECAFFE_CUDA:-} != off ]] || return 0
  "${CUDACXX:-nvcc}" --version 2>/dev/null || true
  nvidia-smi --query-gpu=compute_cap --format=csv,noheader 2>/dev/null || true
  ls /usr/include/cublas_v2.h /usr/local/cuda/include/cublas_v2.h 2>/dev/null || true
}

# For long jobs: the CUDA variant once scripts/build_cuda.sh has made it, else the plain one.
setup_fastest() {
  if [[ -f $root/.venv-cuda/built && ${ECAFFE_CUDA:-} != off ]]; then use_cuda_variant; fi
  setup ""
}

# shellcheck disable=SC2120 # build_cuda.sh names further system packages
use_cuda_variant() {
  venv=$root/.venv-cuda
  make_venv "$@"
  # shellcheck source=scripts/cuda_toolkit.sh
  source "$root/scripts/cuda_toolkit.sh"
  complete_cuda_toolkit "$root/build/cuda-toolkit"
  fetch_cudnn
  export ECAFFE_CUDA=on SKBUILD_BUILD_DIR=build/cuda/tree
}

# They stay in the environment: fresh copies in a new place would make everything compile again.
install_build_tools() {
  pip install -q "scikit-build-core>=0.11" "pybind11>=3" "scipy-openblas32>=0.3.34" cmake ninja \
    "setuptools>=70.1" cython # the last two build the extra 'crf'
}

setup() {
  local extras=$1 cpp_tests=${2:-} digest stamp install=(pip install -q --no-build-isolation)
  make_venv "${@:3}"
  digest=$(cd "$root" && find pyproject.toml CMakeLists.txt caffe_ext -type f ! -name '*.pyc' -print0 |
    sort -z | xargs -0 sha256sum | sha256sum)$(cuda_facts | sha256sum)
  stamp=$venv/built
  if [[ -f $stamp && $(head -n 1 "$stamp") == "$digest" ]] &&
    { [[ -z $extras ]] || [[ $(tail -n 1 "$stamp") == "$extras $cpp_tests" && -d $root/build ]]; }; then
    return 0
  fi
  echo "Building ecaffe into ${venv##*/}/ (a few minutes the first time)"
  install_build_tools
  # To compile all of PyTorch's Python ahead takes minutes, and is needless where Python caches what it imports.
  [[ -n ${PYTHONDONTWRITEBYTECODE:-} ]] || install+=(--no-compile)
  SKBUILD_CMAKE_DEFINE="ECAFFE_TESTS=$cpp_tests" "${install[@]}" -e "$root${extras:+[$extras]}"
  python -c 'from ecaffe.caffe.runtime import devices; print("Built:", devices.build_described())' # pip hides the warnings
  printf '%s\n' "$digest" "$extras $cpp_tests" >"$stamp"
}
