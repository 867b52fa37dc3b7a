apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: dask-ol2
spec:
  cluster: dask-ol2
  # A fit plans from the workers that it finds, and submits nothing while there are none.
  minimum: 2
  maximum: 16
