# A nightly fit, with the standing cluster that it runs on. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../parts/runner
  - schedule.yaml
configMapGenerator:
  - {name: dask-ol2, behavior: merge, files: [ARGUMENTS=arguments.txt]}
patches:
  # The runner is only the schedule's template.
  - target: {kind: Job}
    patch: |-
      - {op: add, path: /metadata/annotations/config.kubernetes.io~1local-config, value: "true"}
replacements:
  - source: {kind: Job, fieldPath: spec}
    targets:
      - select: {kind: CronJob}
        fieldPaths: [spec.jobTemplate.spec]
        options: {create: true}
