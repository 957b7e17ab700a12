# A poller beside stream-tatsi.yaml, with the same settings. Add the source under [poll] in that ConfigMap.
apiVersion: v1
kind: Service
metadata:
  name: stream-tatsi-poll
  labels: {app.kubernetes.io/name: stream-tatsi-poll}
spec:
  clusterIP: None
  publishNotReadyAddresses: true # Prometheus must still see a poller whose source is down
  selector: {app.kubernetes.io/name: stream-tatsi-poll}
  ports:
    - {name: http, port: 9465, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stream-tatsi-poll
spec:
  replicas: 1 # a second would do no harm, since the daemon counts a repeated reading once
  strategy: {type: Recreate} # or a source that is down would hold up a rollout
  selector:
    matchLabels: {app.kubernetes.io/name: stream-tatsi-poll}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-tatsi-poll}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: poll
          image: stream-tatsi:0.4.0
          args: [poll, --config, /etc/stream-tatsi/settings.toml]
          envFrom:
            - secretRef: {name: stream-tatsi, optional: true} # such as STREAM_TATSI_POLL__SOURCE, if it holds a key
          ports:
            - {name: http, containerPort: 9465}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            initialDelaySeconds: 60
            periodSeconds: 30
          readinessProbe:
            httpGet: {path: /readyz, port: http}
          resources:
            requests: {cpu: 100m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: settings, mountPath: /etc/stream-tatsi, readOnly: true}
            - {name: state, mountPath: /var/lib/stream-tatsi}
            - {name: downloads, mountPath: /tmp}
      volumes:
        - {name: settings, configMap: {name: stream-tatsi}}
        - {name: state, emptyDir: {}} # without it, the first document is sent again
        - {name: downloads, emptyDir: {}}
