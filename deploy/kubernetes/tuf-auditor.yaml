# kubectl create configmap tuf-auditor --from-file=config.toml --from-file=root.json
# kubectl apply -f tuf-auditor.yaml
# To scrape it, use ../prometheus/podmonitor.yaml or ../prometheus/kubernetes.yml.
apiVersion: v1
kind: Service
metadata:
  name: tuf-auditor
spec:
  selector:
    app.kubernetes.io/name: tuf-auditor
  ports:
    - name: http
      port: 8470
      targetPort: http
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tuf-auditor
spec:
  # Nodes may share a key only if they share a database. For that, see ../kubernetes-cluster.
  replicas: 1
  serviceName: tuf-auditor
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
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise every mount would make the key readable by the group.
        fsGroupChangePolicy: OnRootMismatch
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
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 15
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 15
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
            - {name: data, mountPath: /data}
      volumes:
        - name: config
          configMap:
            name: tuf-auditor
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
