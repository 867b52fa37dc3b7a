# Whoever can reach a scheduler or a worker can run any code in it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dask-ol2
spec:
  podSelector:
    matchExpressions:
      # The operator labels each pod with the name of its cluster or job.
      - {key: dask.org/cluster-name, operator: In, values: [dask-ol2, dask-ol2-fit]}
  policyTypes: [Ingress]
  ingress:
    # The clusters' own pods. Workers choose their ports.
    - from:
        - podSelector:
            matchExpressions:
              - {key: dask.org/cluster-name, operator: In, values: [dask-ol2, dask-ol2-fit]}
    # Your clients, in this namespace.
    - from:
        - podSelector:
            matchLabels:
              dask-ol2/client: "true"
      ports:
        - {protocol: TCP, port: 8786}
    # The operator, which asks how many workers are wanted, and retires them.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
      ports:
        - {protocol: TCP, port: 8787}
