# Every pod mounts this at /data, so it needs a storage class that many nodes can share.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dask-ol2-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
