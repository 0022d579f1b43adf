# As kubernetes.yaml, with a flash tier on each node's own volume. Set `storageClassName` to a class of local SSDs,
# and the write limit to what they endure: see docs/flash.md.
apiVersion: v1
kind: Service
metadata:
  name: forecached
spec:
  clusterIP: None
  # Clients hash over the names in DNS, so a pod that left it would move other pods' keys.
  publishNotReadyAddresses: true
  selector: {app: forecached}
  ports:
    - {name: memcache, port: 11211}
    - {name: http, port: 9151}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: forecached
spec:
  serviceName: forecached
  replicas: 3
  podManagementPolicy: Parallel
  # In a rollout, each node refills for this long before the next one restarts.
  minReadySeconds: 120
  selector:
    matchLabels: {app: forecached}
  template:
    metadata:
      labels: {app: forecached}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9151"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 11211
        runAsGroup: 11211
        fsGroup: 11211
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: forecached
          image: forecached:0.1.0
          args: [-m, "1024", -t, "2", --flash-file, /flash/cache:90G, --flash-write-limit, 200G]
          volumeMounts:
            - {name: flash, mountPath: /flash}
          ports:
            - {name: memcache, containerPort: 11211}
            - {name: http, containerPort: 9151}
          resources:
            requests: {cpu: "1", memory: 1200Mi}
            limits: {cpu: "3", memory: 1200Mi}
          # With -e, the ports open once the snapshot is loaded.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
  volumeClaimTemplates:
    - metadata: {name: flash}
      spec:
        accessModes: [ReadWriteOnce]
        storageClassName: local-ssd
        resources:
          requests: {storage: 100Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: forecached
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: forecached}
