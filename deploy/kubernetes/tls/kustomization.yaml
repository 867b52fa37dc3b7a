# Mutual TLS, with ca.crt, tls.crt and tls.key in the Secret dask-ol2-tls.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: settings.yaml
