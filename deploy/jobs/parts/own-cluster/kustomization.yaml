# A runner with a cluster of its own, which the operator removes once it has been idle.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../runner
configurations:
  - names.yaml
patches:
  - target: {kind: ConfigMap, name: dask-ol2-settings}
    patch: |-
      # The number of workers. The runner waits for them, since it cuts its tasks to suit.
      - {op: add, path: /data/DASK_OL2__EXPECTED_WORKERS, value: "4"}
      # A new image is to make a new job, too.
      - {op: add, path: /data/IMAGE, value: see below}
      # Left out of the result: the job has its own copy, which no other job changes or deletes.
      - {op: add, path: /metadata/annotations/config.kubernetes.io~1local-config, value: "true"}
  - target: {kind: DaskCluster}
    patch: |-
      # Seconds. It must outlast the start of a runner, and the longest pause between two: 6 minutes.
      - {op: add, path: /spec/idleTimeout, value: 600}
      - {op: add, path: /spec/worker/spec/containers/0/env/0, value: {name: CLUSTER, value: dask-ol2}}
      - op: replace
        path: /spec/worker/spec/containers/0/env/1
        value: {name: DASK_SCHEDULER_ADDRESS, value: "$(PROTOCOL)://$(CLUSTER)-scheduler:8786"}
  - target: {kind: DaskAutoscaler}
    patch: "{$patch: delete, kind: DaskAutoscaler, metadata: {name: any}}"
  - target: {kind: NetworkPolicy}
    patch: |-
      - {op: replace, path: /spec/podSelector/matchExpressions/0/values, value: [dask-ol2]}
      - {op: replace, path: /spec/ingress/0/from/0/podSelector/matchExpressions/0/values, value: [dask-ol2]}
replacements:
  - source: {kind: ConfigMap, name: dask-ol2-settings, fieldPath: data.DASK_OL2__EXPECTED_WORKERS}
    targets:
      - select: {kind: DaskCluster}
        fieldPaths: [spec.worker.replicas]
  - source: {kind: Job, fieldPath: spec.template.spec.containers.0.image}
    targets:
      - select: {kind: ConfigMap, name: dask-ol2-settings}
        fieldPaths: [data.IMAGE]
  - source: {kind: ConfigMap, name: dask-ol2-settings, fieldPath: data}
    targets:
      - select: {kind: ConfigMap, name: dask-ol2}
        fieldPaths: [data]
        options: {create: true}
  - source: {kind: Job, fieldPath: metadata.name}
    targets:
      - select: {kind: Job}
        fieldPaths: [spec.template.spec.containers.0.envFrom.0.configMapRef.name]
      - select: {kind: DaskCluster}
        fieldPaths:
          - spec.scheduler.spec.containers.0.envFrom.0.configMapRef.name
          - spec.worker.spec.containers.0.envFrom.0.configMapRef.name
