# The standing cluster, and a runner that has its scheduler's image, volumes and privileges.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../../kubernetes
  - runner.yaml
# Each job adds its arguments.txt. The name ends in a digest of the contents.
configMapGenerator:
  - name: dask-ol2
patches:
  - target: {kind: DaskJob}
    patch: "{$patch: delete, kind: DaskJob, metadata: {name: any}}"
replacements:
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec.securityContext}
    targets:
      - select: {kind: Job}
        fieldPaths: [spec.template.spec.securityContext]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec.volumes}
    targets:
      - select: {kind: Job}
        fieldPaths: [spec.template.spec.volumes]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec.containers.0.image}
    targets:
      - select: {kind: Job}
        fieldPaths: [spec.template.spec.containers.0.image]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec.containers.0.securityContext}
    targets:
      - select: {kind: Job}
        fieldPaths: [spec.template.spec.containers.0.securityContext]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec.containers.0.volumeMounts}
    targets:
      - select: {kind: Job}
        fieldPaths: [spec.template.spec.containers.0.volumeMounts]
        options: {create: true}
  - source: {kind: DaskCluster, fieldPath: spec.scheduler.spec.containers.0.envFrom}
    targets:
      - select: {kind: Job}
        fieldPaths: [spec.template.spec.containers.0.envFrom]
        options: {create: true}
