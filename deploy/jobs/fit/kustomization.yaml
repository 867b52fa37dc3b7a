# kubectl apply --namespace NAME -k deploy/jobs/fit. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../parts/own-cluster
nameSuffix: -fit
labels:
  - pairs: {dask-ol2/job: fit}
    includeTemplates: true
configMapGenerator:
  - {name: dask-ol2, behavior: merge, files: [ARGUMENTS=arguments.txt]}
patches:
  - target: {kind: Job}
    patch: |-
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: "--checkpoint=$(CHECKPOINT)-$(CLUSTER)"}
      - {op: add, path: /spec/template/spec/containers/0/args/-, value: --replace-checkpoint}
