# A cluster on one machine. No port is published: the client runs inside the same network.
#   export DATA=/folder/with/the/store
#   docker compose -f deploy/compose.yaml up --build --detach --scale worker=4
#   docker compose -f deploy/compose.yaml run --rm client skpcr cohort.zarr --scheduler tcp://scheduler:8786 ...
name: cwas

x-common: &common
  image: cwas-dask
  pull_policy: never
  user: "${CWAS_USER:-1000:1000}" # the owner of DATA
  working_dir: /data
  volumes:
    - "${DATA:?Set DATA to the folder that holds the store}:/data"
  environment: # passed on from your shell, if set
    - AWS_ACCESS_KEY_ID
    - AWS_SECRET_ACCESS_KEY
    - AWS_SESSION_TOKEN
    - AWS_DEFAULT_REGION
    - AWS_ENDPOINT_URL

services:
  scheduler:
    <<: *common
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: dask scheduler --port 8786 --dashboard-address 127.0.0.1:8787

  worker:
    <<: *common
    command: dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit 4GB --dashboard-address 127.0.0.1:0
    cpus: 1
    mem_limit: 4g
    restart: on-failure
    depends_on: [scheduler]

  client:
    <<: *common
    entrypoint: [cwas]
    profiles: [client]
