# A leader and a standby. Their state is in Redis.
apiVersion: v1
kind: Service
metadata:
  name: controller
spec:
  clusterIP: None
  # Nodes talk to each other before they are ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: coopcache, app.kubernetes.io/component: controller}
  ports:
    - {name: rpc, port: 7000}
    - {name: admin, port: 9100}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: controller
spec:
  serviceName: controller
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: coopcache, app.kubernetes.io/component: controller}
  template:
    metadata:
      labels: {app.kubernetes.io/name: coopcache, app.kubernetes.io/component: controller}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: coopcache, app.kubernetes.io/component: controller}
      containers:
        - name: controller
          image: coopcache:0.2.0
          args: [controller, --config, /etc/coopcache/cluster.toml, --node, $(POD_NAME)]
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          envFrom:
            - configMapRef: {name: settings}
            - secretRef: {name: coopcache}
          ports:
            - {name: rpc, containerPort: 7000}
            - {name: admin, containerPort: 9100}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cluster, mountPath: /etc/coopcache, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: cluster, configMap: {name: cluster}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: controller
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: coopcache, app.kubernetes.io/component: controller}
