# shellcheck shell=bash
# `complete_cuda_toolkit FOLDER` fetches what the machine lacks of CUDA 13 as Python packages, and
# points the build at it. A whole toolkit of CUDA 12 or 13 is left to be found as it is.

complete_cuda_toolkit() {
  local folder=$1 kit=$1/nvidia/cu13 top wanted=("nvidia-cublas==13.0.*" "nvidia-curand==10.4.*")
  PATH=$PATH:/usr/local/cuda/bin
  if command -v nvcc >/dev/null; then
    top=$(nvcc --dryrun -E -x cu /dev/null 2>&1 | sed -n 's/^#\$ TOP=//p')
    [[ ! -f $top/include/cublas_v2.h && ! -f /usr/include/cublas_v2.h ]] || return 0
  else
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
