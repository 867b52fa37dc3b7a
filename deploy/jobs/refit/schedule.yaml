apiVersion: batch/v1
kind: CronJob
metadata:
  name: dask-ol2-refit
spec:
  schedule: 0 2 * * *
  timeZone: Etc/UTC
  # Two runs would share a checkpoint.
  concurrencyPolicy: Forbid
  jobTemplate:
    metadata:
      labels: {dask-ol2/job: refit}
