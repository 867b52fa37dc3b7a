# kubectl apply --namespace NAME -k deploy/kubernetes. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - settings.yaml
  - volume.yaml
  - network-policy.yaml
  # A standing cluster. Leave these two out if the job is all that you need.
  - cluster.yaml
  - autoscaler.yaml
  # One fit, on a cluster of its own.
  - job.yaml
# Options: bucket, tls.
components: []
images:
  - name: dask-ol2
    newName: dask-ol2 # where you pushed the image
    newTag: 0.3.0
