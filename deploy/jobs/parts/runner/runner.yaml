# Runs dask-ol2 with the lines of an arguments.txt, against a cluster's scheduler.
apiVersion: batch/v1
kind: Job
metadata:
  name: dask-ol2
spec:
  # A lost pod or scheduler ends an attempt. The next resumes from the checkpoint.
  backoffLimit: 6
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      # A wrong flag, and a fit that did not converge, would end the same way again.
      - action: FailJob
        onExitCodes: {containerName: runner, operator: In, values: [2, 3]}
      - action: Ignore
        onPodConditions: [{type: DisruptionTarget}]
  # A week, for its log.
  ttlSecondsAfterFinished: 604800
  template:
    metadata:
      labels: {dask-ol2/client: "true"}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers:
        - name: runner
          # The shell only splits the text at line ends. Nothing in it is run or expanded.
          command: [sh, -fc, "IFS='\n\r'; exec dask-ol2 $ARGUMENTS \"$@\"", dask-ol2]
          args:
            - --scheduler=$(PROTOCOL)://$(CLUSTER)-scheduler:8786
            - --log-every=30
          env:
            - name: CLUSTER
              value: dask-ol2
            - name: ARGUMENTS
              valueFrom:
                configMapKeyRef: {name: dask-ol2, key: ARGUMENTS}
          # The streaming strategies keep their vectors here, within a worker's memory.
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
