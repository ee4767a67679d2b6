# A Dask scheduler and one worker for each of two GPUs. The study's folder has the same path inside and outside:
#
#   STUDY=$PWD/study RUN_AS=$(id -u):$(id -g) docker compose -f docker/compose.yaml up --detach
#   gpurecon batch study/jobs.toml --scheduler tcp://127.0.0.1:8786
#
# Dask runs whatever its clients send, so its port is published on the loopback address alone.
x-common: &common
  image: gpurecon:gpu
  pull_policy: never  # It is in no registry.
  user: ${RUN_AS:-10001:10001}
  volumes: ["${STUDY:?set STUDY to the folder of the scans}:${STUDY}"]
  restart: on-failure

x-worker: &worker
  <<: *common
  command: dask worker tcp://scheduler:8786 --nthreads 2 --memory-limit 0 --no-dashboard
  depends_on: [scheduler]

services:
  scheduler:
    <<: *common
    # The one service that builds the image: builds of one tag collide.
    build: { context: .., dockerfile: docker/Dockerfile, target: gpu }
    command: dask scheduler --no-dashboard
    ports: ["127.0.0.1:8786:8786"]
  gpu-0:
    <<: *worker
    deploy: { resources: { reservations: { devices: [{ driver: nvidia, device_ids: ["0"], capabilities: [gpu] }] } } }
  gpu-1:
    <<: *worker
    deploy: { resources: { reservations: { devices: [{ driver: nvidia, device_ids: ["1"], capabilities: [gpu] }] } } }
