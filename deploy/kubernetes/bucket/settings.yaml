apiVersion: v1
kind: ConfigMap
metadata:
  name: dask-ol2-settings
data:
  DATA: s3://my-bucket/study.zarr
  CHECKPOINT: s3://my-bucket/checkpoint
  MODEL: s3://my-bucket/study.model
