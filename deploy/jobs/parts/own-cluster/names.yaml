# These fields take the name of the generated ConfigMap. So other settings make another job.
nameReference:
  - kind: ConfigMap
    fieldSpecs:
      - {kind: Job, path: metadata/name}
      - {kind: Job, path: spec/template/spec/containers/env/value}
      - {kind: DaskCluster, path: metadata/name}
      - {kind: DaskCluster, path: spec/scheduler/service/selector/dask.org\/cluster-name}
      - {kind: DaskCluster, path: spec/scheduler/spec/containers/envFrom/configMapRef/name}
      - {kind: DaskCluster, path: spec/worker/spec/containers/envFrom/configMapRef/name}
      - {kind: DaskCluster, path: spec/worker/spec/containers/env/value}
      - {kind: NetworkPolicy, path: metadata/name}
      - {kind: NetworkPolicy, path: spec/podSelector/matchExpressions/values}
      - {kind: NetworkPolicy, path: spec/ingress/from/podSelector/matchExpressions/values}
