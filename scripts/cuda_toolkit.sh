# shellcheck shell=bash
# `complete_cuda_toolkit FOLDER` fetches what the machine lacks of CUDA, and points the build at it. A whole
# toolkit of the right version is left to be found as it is. ECAFFE_CUDA_VERSION is 12 or 13.

# CUDA 13 needs Turing or later, and driver 580.
wanted_cuda_version() {
  local too_old
  too_old=$(nvidia-smi --query-gpu=compute_cap,driver_version --format=csv,noheader 2>/dev/null |
    awk -F ', *' '$1 + 0 > 0 && ($1 + 0 < 7.5 || $2 + 0 < 580)' || true)
  echo "${ECAFFE_CUDA_VERSION:-${too_old:+12}}"
}

cuda_major() {
  "${CUDACXX:-nvcc}" --version 2>/dev/null | sed -n 's/.*release \([0-9]*\).*/\1/p' || true
}

# The Python packages of CUDA 12 have no nvcc; conda-forge's have.
fetch_cuda_12() {
  if [[ ! -x $1/bin/nvcc ]]; then
    if ! command -v micromamba >/dev/null; then
      echo "error: this card or driver needs CUDA 12. Put its nvcc on the PATH, or install micromamba to fetch it." >&2
      exit 2
    fi
    micromamba create --quiet --yes --prefix "$1" --override-channels --channel conda-forge \
      cuda-version=12.9 cuda-nvcc-impl libcublas-dev libcurand-dev
  fi
  ECAFFE_CUDA_LIBRARIES=$(echo "$1"/targets/*)
  export CUDACXX=$1/bin/nvcc ECAFFE_CUDA_LIBRARIES
}

# shellcheck disable=SC2120,SC2154 # setup.sh sets root
# `fetch_cudnn [FOLDER]`. PyTorch brings the wheel for CUDA 13, so by default that one is shared with it in the Python
# environment. The wheel for CUDA 12 has the same files, and would be overwritten there.
fetch_cudnn() {
  local folder=${1:-} wanted="nvidia-cudnn-cu13>=9,<10" install=(pip install -q --no-deps)
  if [[ $(cuda_major) == 12 ]]; then
    wanted="nvidia-cudnn-cu12>=9,<9.11" # the last for Pascal and Volta
    folder=${folder:-$root/build/cudnn-12}
  fi
  if [[ -n $folder ]]; then
    export CMAKE_PREFIX_PATH=$folder/nvidia/cudnn
    [[ ! -d $CMAKE_PREFIX_PATH ]] || return 0
    install+=(--target "$folder")
  fi
  "${install[@]}" "$wanted" || echo "cuDNN could not be fetched; going on without." >&2
}

# Of this machine's cards, such as 86;120. It is empty if there is none.
card_architectures() {
  { nvidia-smi --query-gpu=compute_cap --format=csv,noheader 2>/dev/null || true; } |
    sed -n 's/^\([0-9]*\)\.\([0-9]\)$/\1\2/p' | sort -u | paste -sd ';'
}

complete_cuda_toolkit() {
  local folder=$1 kit=$1/nvidia/cu13 top wanted=("nvidia-cublas==13.0.*" "nvidia-curand==10.4.*") version present
  PATH=$PATH:/usr/local/cuda/bin
  version=$(wanted_cuda_version)
  present=$(CUDACXX=nvcc cuda_major)
  if [[ ! $version =~ ^(12|13|)$ ]]; then
    echo "error: ECAFFE_CUDA_VERSION is '$version'. Give 12 or 13." >&2
    exit 2
  fi
  if [[ $present =~ ^1[23]$ && $present == "${version:-$present}" ]]; then
    top=$(nvcc --dryrun -E -x cu /dev/null 2>&1 | sed -n 's/^#\$ TOP=//p')
    [[ ! -f $top/include/cublas_v2.h && ! -f /usr/include/cublas_v2.h ]] || return 0
    version=$present
  fi
  if [[ $version == 12 ]]; then
    fetch_cuda_12 "$folder-12"
    return
  fi
  if [[ $present != 13 ]]; then
    wanted+=(nvidia-{cuda-nvcc,cuda-crt,cuda-runtime,cuda-cccl,nvvm}"==13.0.*")
    export CUDACXX=$kit/bin/nvcc
  fi
  if [[ ! -f $folder/complete ]]; then
    pip install -q --no-deps --upgrade --target "$folder" "${wanted[@]}"
    ln -sfn lib "$kit/lib64" # where nvcc looks
    touch "$folder/complete"
  fi
  export ECAFFE_CUDA_LIBRARIES=$kit
}
