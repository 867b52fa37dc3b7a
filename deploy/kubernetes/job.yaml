# One checkpointed fit. The operator starts its cluster, and removes that when the fit ends.
# After a failure, delete it with --cascade=foreground and apply it again: it resumes.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dask-ol2-fit
spec:
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          # Dask would read the services' DASK_OL2_* variables as settings.
          enableServiceLinks: false
          securityContext: &pod-security
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            fsGroup: 10001
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          volumes: &volumes
            - name: data
              persistentVolumeClaim: {claimName: dask-ol2-data}
            - name: scratch
              emptyDir: {}
            - name: tls
              secret: {secretName: dask-ol2-tls, optional: true}
          containers:
            - name: scheduler
              image: dask-ol2
              command: [dask, scheduler]
              args:
                - --protocol=$(PROTOCOL)
                - --host=0.0.0.0
                - --port=8786
                - --no-dashboard
                - --dashboard-address=0.0.0.0:8787
              securityContext: &container-security
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts: &mounts
                - {name: data, mountPath: /data}
                - {name: scratch, mountPath: /tmp}
                - {name: tls, mountPath: /etc/dask-ol2/tls, readOnly: true}
              envFrom: &environment
                - configMapRef: {name: dask-ol2-settings}
                - secretRef: {name: dask-ol2-storage, optional: true}
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
              readinessProbe:
                httpGet: {path: /health, port: http-dashboard}
                periodSeconds: 5
                timeoutSeconds: 5
                failureThreshold: 12
              # Five minutes, since a large task or graph can keep the process from answering.
              livenessProbe:
                httpGet: {path: /health, port: http-dashboard}
                periodSeconds: 30
                timeoutSeconds: 10
                failureThreshold: 10
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dask-ol2-fit
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext: *pod-security
          volumes: *volumes
          containers:
            - name: worker
              image: dask-ol2
              command: [dask, worker]
              args:
                - $(DASK_SCHEDULER_ADDRESS)
                - --name=$(DASK_WORKER_NAME)
                - --host=$(POD_IP)
                - --nworkers=1
                - --nthreads=1
                - --memory-limit=$(MEMORY_LIMIT)
                - --no-dashboard
                - --dashboard-address=0.0.0.0:8788
              securityContext: *container-security
              volumeMounts: *mounts
              envFrom: *environment
              env:
                # The operator's own value always has tcp://.
                - name: DASK_SCHEDULER_ADDRESS
                  value: $(PROTOCOL)://dask-ol2-fit-scheduler:8786
                - name: POD_IP
                  valueFrom:
                    fieldRef: {fieldPath: status.podIP}
                - name: MEMORY_LIMIT
                  valueFrom:
                    resourceFieldRef: {resource: limits.memory}
              ports:
                - {name: http-health, containerPort: 8788, protocol: TCP}
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
              readinessProbe:
                httpGet: {path: /health, port: http-health}
                periodSeconds: 5
                timeoutSeconds: 5
                failureThreshold: 12
              # Five minutes, since a large task or graph can keep the process from answering.
              livenessProbe:
                httpGet: {path: /health, port: http-health}
                periodSeconds: 30
                timeoutSeconds: 10
                failureThreshold: 10
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: *pod-security
      volumes: *volumes
      containers:
        - name: fit
          image: dask-ol2
          command: [dask-ol2, fit]
          args:
            - $(DATA)
            - --alpha=$(ALPHA)
            - --checkpoint=$(CHECKPOINT)
            - -o
            - $(MODEL)
            - --force
            - --json
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
          securityContext: *container-security
          volumeMounts: *mounts
          envFrom: *environment
          env:
            - name: DASK_SCHEDULER_ADDRESS
              value: $(PROTOCOL)://dask-ol2-fit-scheduler:8786
            # The workers' replicas. The fit waits for them, since it cuts its tasks to suit.
            - name: DASK_OL2__EXPECTED_WORKERS
              value: "4"
          # The streaming strategies keep their vectors here, within a worker's memory.
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
