apiVersion: apps/v1
kind: Deployment
metadata: {name: ringproxy}
spec:
  replicas: 3
  selector:
    matchLabels: {app: ringproxy}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app: ringproxy}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9380"}
    spec:
      automountServiceAccountToken: false
      # The variables for the Service would start with RINGPROXY_, as flags' do.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30 # more than shutdown.delay and shutdown.timeout together
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: ringproxy}
      containers:
        - name: ringproxy
          image: ringproxy
          args: [--config, /etc/ringproxy/ringproxy.yaml, --watch, --log-format, json]
          ports:
            - {name: redis, containerPort: 6380}
            - {name: admin, containerPort: 9380}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: config, mountPath: /etc/ringproxy, readOnly: true} # a subPath would never be updated
      volumes:
        - name: config
          configMap: {name: ringproxy}
---
apiVersion: v1
kind: Service
metadata: {name: ringproxy}
spec:
  selector: {app: ringproxy}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: ringproxy}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: ringproxy}
