# kubectl apply --namespace NAME -k deploy/jobs/predict. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../parts/own-cluster
nameSuffix: -predict
labels:
  - pairs: {dask-ol2/job: predict}
    includeTemplates: true
configMapGenerator:
  - {name: dask-ol2, behavior: merge, files: [ARGUMENTS=arguments.txt]}
