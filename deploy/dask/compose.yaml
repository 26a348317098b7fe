# A Dask scheduler and slipmend's workers on one machine. See ../README.md.
name: slipmend-dask

x-slipmend: &slipmend
  image: ${IMAGE:-slipmend}
  # The launcher and the workers must see the data under the same path.
  volumes:
    - ${DATA:?set DATA to the absolute path of the folder that holds the job}:/data

services:
  # It has no login, and runs whatever it is sent, so no port is published.
  scheduler:
    <<: *slipmend
    entrypoint: ["dask", "scheduler", "--no-dashboard"]

  # Much of the work holds Python's lock, so each process has one thread.
  worker:
    <<: *slipmend
    entrypoint: ["dask", "worker", "tcp://scheduler:8786", "--nthreads=1", "--memory-limit=4GB", "--no-dashboard"]
    # With Dask's own threshold, every large array is mapped anew, which slows a worker.
    environment:
      MALLOC_TRIM_THRESHOLD_: "100000000"
      MALLOC_MMAP_THRESHOLD_: "32000000"
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: ${WORKERS:-2}

  slipmend:
    <<: *slipmend
    entrypoint: ["slipmend"]
    profiles: [launcher]
