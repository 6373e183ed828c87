# From the repository's root:
#   docker build -f docker/Dockerfile --target cpu -t ecaffe:cpu .
#   docker build -f docker/Dockerfile --target cuda -t ecaffe:cuda .
# For Pascal and Volta cards, or a driver before 580, add
#   --build-arg CUDA=12 --build-arg BASE=nvidia/cuda:12.9.1-devel-ubuntu22.04
# The distribution's packages are not pinned, as it keeps only their latest versions.
# hadolint global ignore=DL3008
ARG BASE=debian:12-slim

FROM ${BASE} AS base
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/*

FROM base AS source
WORKDIR /src
COPY scripts/setup.sh scripts/
COPY caffe_ext/system-packages.txt caffe_ext/
RUN bash -c 'source scripts/setup.sh && venv=/opt/ecaffe && make_venv'
COPY . .

FROM source AS build-cpu
RUN scripts/package.sh && /opt/ecaffe/bin/pip install --no-cache-dir "$(echo dist/*.whl)[crf,export]"

FROM source AS build-cuda
# As in CMAKE_CUDA_ARCHITECTURES, such as 86. The default covers Turing and everything later.
ARG ECAFFE_CUDA_ARCHITECTURES=""
ARG CUDA=13
RUN ECAFFE_CUDA_VERSION=$CUDA scripts/package.sh --cuda \
    && /opt/ecaffe/bin/pip install --no-cache-dir "$(echo dist/*.whl)[crf,export,mpi]" mpich && mkdir /opt/cuda \
    && cp build/cudnn-*/nvidia/cudnn/lib/libcudnn*.so.* /opt/cuda \
    && if [ -d build/cuda-toolkit ]; then cp build/cuda-toolkit/nvidia/cu13/lib/libcu[br]*.so.* /opt/cuda; fi

FROM base AS runtime
# NVIDIA's base image has a driver library of its own in compat/, with which a GeForce fails with error 804.
RUN rm -rf /usr/local/cuda*/compat && useradd --create-home --uid 1000 ecaffe \
    && install -d -o ecaffe -m 1777 /workspace /workspace/data /workspace/weights /workspace/runs
ENV PATH=/opt/ecaffe/bin:$PATH XDG_CACHE_HOME=/workspace/weights/cache MPLCONFIGDIR=/tmp/matplotlib
VOLUME ["/workspace/data", "/workspace/weights", "/workspace/runs"]
WORKDIR /workspace
USER 1000
CMD ["ecaffe", "doctor"]

FROM runtime AS cuda
COPY --from=build-cuda /opt/cuda /opt/cuda
COPY --from=build-cuda /opt/ecaffe /opt/ecaffe
ARG CUDA=13
ENV LD_LIBRARY_PATH=/opt/cuda:/usr/local/cuda/lib64 NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility NVIDIA_REQUIRE_CUDA="cuda>=${CUDA}.0"

FROM runtime AS cpu
COPY --from=build-cpu /opt/ecaffe /opt/ecaffe
