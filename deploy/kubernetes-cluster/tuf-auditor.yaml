# Several nodes on a PostgreSQL database that you provide. See docs/cluster.md.
# kubectl create configmap tuf-auditor --from-file=config.toml --from-file=root.json --from-file=database-ca.pem
# kubectl create secret generic tuf-auditor --from-file=key.pem --from-file=password
# kubectl apply -f tuf-auditor.yaml
# To scrape it, use ../prometheus/podmonitor.yaml or ../prometheus/kubernetes.yml.
apiVersion: v1
kind: Service
metadata:
  name: tuf-auditor
spec:
  selector:
    app.kubernetes.io/name: tuf-auditor
  # Without consistent snapshots, a node remembers which release each client began with.
  sessionAffinity: ClientIP
  ports:
    - name: http
      port: 8470
      targetPort: http
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tuf-auditor
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: tuf-auditor
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tuf-auditor
spec:
  replicas: 3
  # Only a node that has seen a commit can notice its loss, so the old ones stay until the new one is ready.
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      app.kubernetes.io/name: tuf-auditor
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tuf-auditor
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: tuf-auditor
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: tuf-auditor
          # Build this from deploy/Dockerfile and push it to your registry.
          image: tuf-auditor:0.3.0
          args: [run, --config, /etc/tuf-auditor/config.toml, --log-format, json]
          env:
            - name: TUF_AUDITOR_STATE
              value: /data/state
          ports:
            - name: http
              containerPort: 8470
          lifecycle:
            # The Service needs a moment to stop sending it clients.
            preStop:
              exec:
                command: [sleep, "5"]
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 15
          # The Service tries no other pod, so one that refuses, lags or hangs must leave it soon.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 3
            failureThreshold: 2
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/tuf-auditor, readOnly: true}
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: config
          configMap:
            name: tuf-auditor
        - name: secrets
          secret:
            secretName: tuf-auditor
            # The pod's group must read them, so each start warns that the key is not private.
            defaultMode: 0440
        - name: data
          emptyDir: {}
