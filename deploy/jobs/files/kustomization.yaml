# A pod that only mounts the volume, for `kubectl cp`. See docs/kubernetes.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../kubernetes
  - pod.yaml
patches:
  # The others are only there to be copied from.
  - target: {kind: ConfigMap|NetworkPolicy|Dask.*}
    patch: |-
      - {op: add, path: /metadata/annotations/config.kubernetes.io~1local-config, value: "true"}
replacements:
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec.securityContext}
    targets:
      - select: {kind: Pod}
        fieldPaths: [spec.securityContext]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec.volumes}
    targets:
      - select: {kind: Pod}
        fieldPaths: [spec.volumes]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec.containers.0.image}
    targets:
      - select: {kind: Pod}
        fieldPaths: [spec.containers.0.image]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec.containers.0.securityContext}
    targets:
      - select: {kind: Pod}
        fieldPaths: [spec.containers.0.securityContext]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec.containers.0.volumeMounts}
    targets:
      - select: {kind: Pod}
        fieldPaths: [spec.containers.0.volumeMounts]
        options: {create: true}
