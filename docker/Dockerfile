# From the checkout:  docker build -f docker/Dockerfile --target gpu -t gpurecon:gpu .     (or --target cpu)
# docker/build.sh does that, and then tries the image.
# CuPy's wheels bring the CUDA runtime and NVRTC, so no CUDA base image is needed.
ARG BASE=python:3.14-slim

FROM ${BASE} AS wheel
COPY . /source
RUN sh /source/docker/install.sh build /source /wheels

FROM ${BASE} AS base
WORKDIR /data
ENTRYPOINT ["/opt/gpurecon/entry"]
CMD ["--help"]

FROM base AS cpu
RUN --mount=from=wheel,source=/wheels,target=/wheels --mount=from=wheel,source=/source/docker,target=/steps \
    sh /steps/install.sh runtime /wheels cluster,gate
USER 10001:10001

FROM base AS gpu
RUN --mount=from=wheel,source=/wheels,target=/wheels --mount=from=wheel,source=/source/docker,target=/steps \
    sh /steps/install.sh runtime /wheels cluster,gate,cuda12
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 10001:10001
