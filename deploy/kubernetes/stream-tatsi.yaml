# Two members: one works, one stands by. Sized for 10,000 sensors; docs/performance.md has other sizes.
apiVersion: v1
kind: ConfigMap
metadata:
  name: stream-tatsi
data:
  settings.toml: |
    [kafka]
    bootstrap_servers = "kafka:9092"

    [time]
    slot = "5m"
    timezone = "UTC"

    [input]
    unit = "km/h"

    [sensors]
    max_count = 12000

    [model]
    threads = 2

    [log]
    format = "json"
---
apiVersion: v1
kind: Service
metadata:
  name: stream-tatsi
  labels: {app.kubernetes.io/name: stream-tatsi}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # Prometheus must still see a member that has lost its broker
  selector: {app.kubernetes.io/name: stream-tatsi}
  ports:
    - {name: http, port: 9464, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: stream-tatsi
spec:
  serviceName: stream-tatsi
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: stream-tatsi}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-tatsi}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: stream-tatsi}
      containers:
        - name: stream-tatsi
          image: stream-tatsi:0.4.0 # built from deploy/Dockerfile and pushed to your registry
          args: [run, --config, /etc/stream-tatsi/settings.toml]
          envFrom:
            - secretRef: {name: stream-tatsi, optional: true} # such as STREAM_TATSI_KAFKA__SASL_PASSWORD
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 30
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/stream-tatsi, readOnly: true}
            - {name: state, mountPath: /var/lib/stream-tatsi}
      volumes:
        - name: settings
          configMap: {name: stream-tatsi}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stream-tatsi
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: stream-tatsi}
