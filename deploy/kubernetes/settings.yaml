# The environment of every container.
apiVersion: v1
kind: ConfigMap
metadata:
  name: dask-ol2-settings
data:
  # The DaskJob's fit. The checkpoints of ../jobs lie beside CHECKPOINT.
  DATA: /data/study.zarr
  ALPHA: "0.01"
  CHECKPOINT: /data/checkpoint
  MODEL: /data/study.model
  # The operator starts all pods at once, and an image may take minutes to arrive.
  DASK_OL2__SCHEDULER_WAIT: 10m
  DASK_OL2__WORKER_WAIT: 10m

  PROTOCOL: tcp
  # A task is blamed for each worker that dies under it, and pods are evicted for many reasons.
  DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES: "10"
  # The probes need the first. The operator scales through the second, which also works with TLS.
  DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES: '["distributed.http.health", "distributed.http.scheduler.api"]'

  # The same as WORKER_ENVIRONMENT in dask_ol2/cluster/local.py, which gives the reasons.
  MALLOC_TRIM_THRESHOLD_: "67108864"
  MALLOC_MMAP_THRESHOLD_: "33554432"
  MALLOC_ARENA_MAX: "1"
  OMP_NUM_THREADS: "1"
  MKL_NUM_THREADS: "1"
  OPENBLAS_NUM_THREADS: "1"
