# kubectl apply --namespace NAME -k deploy/kubernetes. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
# The jobs in ../jobs take their image, options, settings and cluster from here.
# volume.yaml is applied on its own, so that `kubectl delete -k` never takes your data.
resources:
  - settings.yaml
  - network-policy.yaml
  # A standing cluster.
  - cluster.yaml
  - autoscaler.yaml
  # One fit as a DaskJob, which is not retried. ../jobs/fit is.
  - job.yaml
# Options: bucket, tls.
components: []
images:
  - name: dask-ol2
    newName: dask-ol2 # where you pushed the image
    newTag: 0.3.0
