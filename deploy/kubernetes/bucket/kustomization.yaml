# Data, checkpoint and model in a bucket, with the credentials in the Secret dask-ol2-storage.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: settings.yaml
  # No shared volume is needed.
  - target: {kind: DaskCluster}
    patch: |-
      - {op: replace, path: /spec/scheduler/spec/volumes/0, value: {name: data, emptyDir: {}}}
      - {op: replace, path: /spec/worker/spec/volumes/0, value: {name: data, emptyDir: {}}}
  - target: {kind: DaskJob}
    patch: |-
      - {op: replace, path: /spec/cluster/spec/scheduler/spec/volumes/0, value: {name: data, emptyDir: {}}}
      - {op: replace, path: /spec/cluster/spec/worker/spec/volumes/0, value: {name: data, emptyDir: {}}}
      - {op: replace, path: /spec/job/spec/volumes/0, value: {name: data, emptyDir: {}}}
