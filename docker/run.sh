#!/usr/bin/env bash
# Runs a reproduce script, or any command, in the CUDA image with every GPU; or with --cpu, in the CPU image.
#   docker/run.sh scripts/reproduce_voc2011.sh --steps 2000
#   docker/run.sh --cpu ecaffe doctor
# It sees ./data, ./weights and ./runs under those names, and your Hugging Face cache. What it writes there is yours.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
variant=cuda options=(--gpus all --env ECAFFE_DEVICE=cuda) # with no usable GPU it stops
if [[ ${1:-} == --cpu ]]; then
  variant=cpu options=()
  shift
fi
if [[ ${1:-} == --help ]]; then exec sed -n '2,5s/^# //p' "$0"; fi
if ! command -v docker >/dev/null; then
  echo "error: docker is not on the PATH. Install Docker, and for a GPU the NVIDIA Container Toolkit." >&2
  exit 2
fi
if [[ ${1:-} =~ reproduce_([a-z]+)([0-9]*)\.sh$ ]]; then
  set -- ecaffe reproduce "${BASH_REMATCH[1]}${BASH_REMATCH[2]}" --prototxt "prototxt/${BASH_REMATCH[1]}" "${@:2}"
fi
# shellcheck source=scripts/cuda_toolkit.sh
source "$root/scripts/cuda_toolkit.sh"
build=(--file "$root/docker/Dockerfile" --target "$variant")
if [[ $variant == cuda && $(wanted_cuda_version) == 12 ]]; then
  variant=cuda12 build+=(--build-arg CUDA=12 --build-arg BASE=nvidia/cuda:12.9.1-devel-ubuntu22.04)
fi
architectures=$(card_architectures)
if [[ $variant != cpu && -n $architectures ]]; then
  variant+=-sm${architectures//;/-} build+=(--build-arg "ECAFFE_CUDA_ARCHITECTURES=$architectures")
fi
docker image inspect "ecaffe:$variant" >/dev/null 2>&1 || docker build "${build[@]}" --tag "ecaffe:$variant" "$root"
for folder in data weights runs; do
  mkdir -p "$folder" # or Docker would make it, for root
  options+=(--volume "$PWD/$folder:/workspace/$folder")
done
hub_cache=${HF_HUB_CACHE:-${HF_HOME:-${XDG_CACHE_HOME:-$HOME/.cache}/huggingface}/hub}
mkdir -p "$hub_cache"
options+=(--volume "$(realpath "$hub_cache"):/workspace/hub" --env HF_HUB_CACHE=/workspace/hub)
options+=(--env HF_ENDPOINT --env HF_HUB_OFFLINE --env HF_TOKEN) # each only if it is set here
if [[ -t 0 && -t 1 ]]; then options+=(--interactive --tty); fi
exec docker run --rm --init --shm-size 1g --user "$(id -u):$(id -g)" --volume "$root/prototxt:/workspace/prototxt:ro" \
  "${options[@]}" "ecaffe:$variant" "$@"
